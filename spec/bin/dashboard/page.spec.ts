import { expect } from 'chai';
import type { Browser, Page } from 'playwright-core';
import { startDashboard, type Controls, type Dashboard } from '../../../bin/dashboard/server.ts';
import { short } from '../../../lib/base/bytes.ts';
import { RingfortError } from '../../../lib/base/errors.ts';
import { until } from '../../support/until.ts';
import { launchChromium, openPage, shows } from './chromium.ts';
import { DOWN, ScriptedClient, databaseOf, idOf, statusOf } from './scripted.ts';

describe('the dashboard in Chromium', () => {
  let browser: Browser | undefined;
  let page: Page;
  let client: ScriptedClient;
  let dashboard: Dashboard;
  let controls: Controls;
  let pressed: string[];
  /** Script errors, breaches of the security policy, and requests to anywhere else. */
  const complaints: string[] = [];

  before(async function () {
    browser = await launchChromium();
    if (!browser) this.skip();
    page = await openPage(browser);
    page.on('pageerror', (error) => complaints.push(error.message));
    page.on('console', (line) => line.text().includes('Failed to load resource') || complaints.push(line.text()));
    page.on('request', (sent) => new URL(sent.url()).hostname === '127.0.0.1' || complaints.push(sent.url()));
  });

  beforeEach(async () => {
    client = new ScriptedClient();
    pressed = [];
    controls = {
      kill: (id) => pressed.push(`kill ${id}`),
      restart: (id) => pressed.push(`restart ${id}`),
      add: () => pressed.push('add'),
    };
    dashboard = await startDashboard({ client, port: 0, controls });
    await page.goto(dashboard.url);
    await shows(page, '#verdict', 'can take 1 more failure');
  });

  afterEach(async () => {
    await page.goto('about:blank');
    await dashboard.close();
    expect(complaints.splice(0)).to.deep.equal([]);
  });

  after(() => browser?.close());

  it('shows every state as it comes, in words and in a shape of its own', async () => {
    const changed = {
      1: { state: 'joining' },
      2: { state: 'catching-up', progress: { done: 0.25, fetched: 1500 } },
      3: { state: 'taking-over' },
      4: { state: 'releasing' },
      5: DOWN,
      6: { caughtLying: true },
    } as const;
    client.now = statusOf(7, changed, { margin: -1, epoch: 2 });
    await shows(page, '#verdict', 'has no quorum');

    const words = ['ready', 'joining', 'catching up', 'taking over', 'releasing', 'down', 'caught lying'];
    expect(await page.locator('#nodes .state').allTextContents()).to.deep.equal(words);
    expect(await page.locator('#picture .state').allTextContents()).to.deep.equal(words);
    expect(await page.locator('#picture .range').count()).to.equal(7);
    const shapes = await page.locator('#picture .glyph').evaluateAll((all) => all.map((one) => one.getAttribute('d')));
    expect(new Set(shapes).size).to.equal(7);
    expect(await page.getByRole('progressbar').getAttribute('value')).to.equal('25');
    await shows(page, '#nodes', '25%, 1,500 items fetched');
    await shows(page, '#feed', `Node ${short(idOf(6))} was caught lying`);
    expect(await page.title()).to.include('no quorum');
  });

  it('shows databases only if there are some, and their names as text', async () => {
    const heading = page.getByRole('heading', { name: 'Databases' });
    expect(await heading.isVisible()).to.equal(false);
    const name = `<img src=x onerror=alert(1)>${'n'.repeat(900)}`;
    const copies = [{ database: name, done: 0.4, bytes: 2048 }];
    client.now = statusOf(5, { 1: { copies } }, { databases: [databaseOf('config'), databaseOf(name)] });
    await shows(page, '#databases', '50% of 4.0 MiB');
    await shows(page, '#nodes', '40%, 2.0 KiB fetched');
    expect(await heading.isVisible()).to.equal(true);
    expect(await page.locator('#databases tbody th').allTextContents()).to.deep.equal(['config', name]);
    expect(await page.locator('#databases').evaluate((all) => all.scrollWidth - all.clientWidth)).to.equal(0);
  });

  it("follows a key's seats and their versions, and lets no one seat set the standard", async () => {
    client.versions = [3, 2, 900, 3];
    await page.keyboard.type('/a/b ');
    await shows(page, '#seats', '2 of 4 seats report version 3 of a/b');
    await until('the key is shown as typed', async () => (await page.textContent('#seats q')) === 'a/b ');
    await shows(page, '#seats', '2 of 4 seats');
    expect(await page.locator('#seats td.version').allTextContents()).to.deep.equal([
      '3',
      '2 behind',
      '900 ahead',
      '3',
    ]);
    const holders = (await client.locate('a/b ')).seats.map(({ node }) => short(node));
    expect(await page.locator('#seats td.id').allTextContents()).to.deep.equal(holders);
    expect(await page.locator('#picture .seated .name').allTextContents()).to.have.members(holders);
    expect(await page.locator('#picture .pin text').allTextContents()).to.deep.equal(['0', '1', '2', '3']);

    client.versions = [0, 0, null, 0];
    await shows(page, '#seats', '3 of 4 seats hold nothing');
    await shows(page, '#seats', 'no answer');
    await page.fill('#key', '');
    await page.locator('#picture .pin').first().waitFor({ state: 'detached' });
  });

  it('shows keys, addresses, announcements and errors as text', async () => {
    const hostile = '"></td></script><img src=x onerror=alert(1)><b>&amp;';
    client.now = statusOf(5, { 0: { address: `ws://${hostile}\u202e` } });
    controls.add = () => Promise.reject(new Error(hostile));
    dashboard.announce(hostile);
    await page.fill('#key', hostile);
    await page.getByRole('button', { name: 'Add a node' }).click();
    await shows(page, '#nodes', `ws://${hostile}\\u202e`);
    for (const part of ['#seats q', '#feed', '#notice']) await shows(page, part, hostile);
    client.now = new Error(hostile);
    for (const part of ['#verdict', '#seats .alarm']) await shows(page, part, hostile);
    expect(await page.locator('main :is(img, b, script)').count()).to.equal(0);
  });

  it('works by keyboard, and keeps the focus while the ring changes', async () => {
    await page.getByRole('button', { name: 'Add a node' }).press('Enter');
    await until('a node is added', () => pressed.length === 1);
    await page.getByRole('button', { name: `Kill ${short(idOf(2))}` }).press('Enter');
    await until('a node is killed', () => pressed.length === 2);
    const { nodes, ...rest } = statusOf(5, { 2: DOWN });
    client.now = { ...rest, nodes: nodes.slice(1) };
    await shows(page, '#nodes', 'down');
    for (const key of ['Enter', 'Tab', 'Space']) await page.keyboard.press(key);
    await until('it is restarted', () => pressed.length >= 3);
    expect(pressed).to.deep.equal(['add', `kill ${idOf(2)}`, `restart ${idOf(2)}`]);
  });

  it('says when the ring or its own server is gone, and carries on when they are back', async () => {
    client.now = new RingfortError('UNAVAILABLE', 'No node answered.');
    await shows(page, '#verdict', 'The ring does not answer. No node answered.');
    expect(await page.locator('#nodes .stale tbody tr').count()).to.equal(5);
    client.now = statusOf();
    await shows(page, '#feed', 'The ring answers again.');

    await dashboard.close();
    await page.locator('#offline').waitFor();
    dashboard = await startDashboard({ client, port: Number(new URL(dashboard.url).port) });
    await page.locator('#offline').waitFor({ state: 'hidden' });
    expect(await page.getByRole('button').count()).to.equal(0);
  });

  it('fits 4 to 50 nodes in a narrow window and a wide one', async () => {
    await page.fill('#key', 'k'.repeat(1000));
    await shows(page, '#seats', 'report version');
    for (const count of [4, 16, 50]) {
      const state = { state: 'taking-over', progress: { done: 0.5, fetched: 123_456 } } as const;
      client.now = statusOf(count, { 0: { address: `ws://${'h'.repeat(500)}` }, 1: state, 3: { caughtLying: true } });
      await shows(page, '#verdict', `All ${count} nodes`);
      for (const width of [360, 700, 1050, 1280]) {
        await page.setViewportSize({ width, height: 900 });
        const clipped = await page
          .locator('html, section')
          .evaluateAll((all) =>
            all.filter((one) => one.scrollWidth > one.clientWidth).map((one) => one.className || one.tagName),
          );
        expect(clipped, `${count} nodes in ${width} pixels`).to.deep.equal([]);
      }
      expect(await page.locator('#picture .label').count()).to.equal(count);
    }
  });
});
