import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { expect } from 'chai';
import type { Browser } from 'playwright-core';
import { short } from '../../../lib/base/bytes.ts';
import type { KeyLocation } from '../../../lib/client/api.ts';
import { Running } from '../../cluster/commands.ts';
import { succeeded } from '../../cluster/harness.ts';
import { Ports } from '../../cluster/ports.ts';
import { makeFolder, removeFolder, ringfort } from '../../cluster/processes.ts';
import { until } from '../../support/until.ts';
import { launchChromium, openPage, shows } from './chromium.ts';

describe('the dashboard of "ringfort dev" in Chromium', () => {
  const ports = new Ports();
  let browser: Browser | undefined;
  let dev: Running | undefined;
  let cwd: string | undefined;

  after(async () => {
    await Promise.all([browser?.close(), dev?.stop()]);
    ports.release();
    if (cwd) await removeFolder(cwd);
  });

  it('locates a key, and kills, restarts and adds a node', async function () {
    browser = await launchChromium();
    if (!browser) this.skip();
    cwd = await makeFolder();
    const options = { cwd, env: { RINGFORT_RING: undefined } };
    const cli = async (...args: string[]) => succeeded(await ringfort([...args, '--timeout', '45s'], options)).stdout;
    dev = new Running(['dev', '--nodes', '4', '--port', String(await ports.take()), '--dashboard-port', '0'], options);
    const [, url] = await dev.prints(/Dashboard: (\S+)\n/);
    const page = await openPage(browser);
    await page.goto(url);

    await page.fill('#key', 'colour');
    await shows(page, '#seats', '4 of 4 seats hold nothing');
    await cli('put', 'colour', 'a private green');
    await shows(page, '#seats', '4 of 4 seats report version 1');
    const { seats }: KeyLocation = JSON.parse(await cli('locate', 'colour', '--json'));
    const names: string[] = [];
    for (const { node } of seats) names.push((await dev.prints(new RegExp(`(node-\\d) +pid .* ${short(node)}`)))[1]);
    expect(await page.locator('#seats td.id').allTextContents()).to.deep.equal(names);
    expect(await page.locator('#nodes tbody .id').allTextContents()).to.have.members(names);
    expect(await page.locator('#picture .name').allTextContents()).to.have.members(names);

    const [victim] = names;
    // On a stalled machine, the node may be back before a status has missed it.
    await until('the killed node is seen to be down', async () => {
      await page.getByRole('button', { name: `Kill ${victim}` }).click();
      await page.locator('#feed', { hasText: `${victim} is down` }).waitFor({ timeout: 10_000 });
      return true;
    });
    await shows(page, '#feed', 'was killed by SIGKILL');
    await shows(page, '#feed', 'can take no more failures');
    await cli('put', 'colour', 'a private red');
    await page.getByRole('button', { name: `Restart ${victim}` }).click();
    await shows(page, '#feed', `${victim} is back`);
    await shows(page, '#seats', '4 of 4 seats report version 2');

    await page.getByRole('button', { name: 'Add a node' }).click();
    await shows(page, '#verdict', 'All 5 nodes are up. The ring is settled.');
    await shows(page, '#feed', 'node-5 joined the ring');

    const content = await page.content();
    expect(content).not.to.include('a private');
    for (const file of ['client.json', 'admin.json', 'node-1/node.json']) {
      const { secretKey } = JSON.parse(await readFile(join(cwd, '.ringfort', file), 'utf8'));
      expect(content).not.to.include(secretKey.slice(0, 16));
    }
  });
});
