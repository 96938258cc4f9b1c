import { readFile } from 'node:fs/promises';
import { fileURLToPath } from 'node:url';
import { expect } from 'chai';
import { Running } from '../cluster/commands.ts';
import { startRing, type TestRing } from '../cluster/harness.ts';
import { textOf } from './database-scene.ts';

const pathOf = (name: string) => fileURLToPath(new URL(`../../docs/${name}`, import.meta.url));

describe("the manual's recipes for a database", () => {
  let ring: TestRing;
  const started: Running[] = [];
  const start = (recipe: string, ...args: string[]) => {
    started.push(new Running([pathOf(`examples/${recipe}.js`), ring.clientFile, ...args], {}, [process.execPath]));
    return started.at(-1)!;
  };

  before(async () => (ring = await startRing()));
  afterEach(() => Promise.all(started.splice(0).map((each) => each.stop('SIGKILL'))));
  after(() => ring?.stop());

  it('are printed as their files have them', async () => {
    const page = await readFile(pathOf('databases.md'), 'utf8');
    for (const recipe of ['leader-election', 'service-discovery', 'configuration'])
      expect(page).to.include(await readFile(pathOf(`examples/${recipe}.js`), 'utf8'));
  });

  it('elect another leader, and forget a service, when its process dies', async () => {
    const [first, one] = [start('leader-election', 'ann'), start('service-discovery', 'one:80')];
    const [, earlier] = await first.prints(/ann leads with token (\d+)/);
    const [second, two] = [start('leader-election', 'bob'), start('service-discovery', 'two:80')];
    await Promise.all([
      second.prints(/stands by/),
      ...[one, two].map((each) => each.prints(/live: web\/one:80 web\/two:80\n/)),
    ]);
    await Promise.all([first.stop('SIGKILL'), one.stop('SIGKILL')]);
    const [[, later]] = await Promise.all([
      second.prints(/bob leads with token (\d+)/),
      two.prints(/live: web\/two:80\n$/),
    ]);
    expect(Number(later)).to.be.above(Number(earlier));
    expect(textOf(await ring.client.database('jobs').get('leader'))).to.equal('bob');
  });

  it('change settings together, or not at all', async () => {
    const follower = start('configuration');
    await follower.prints(/\{\}/);
    expect(await start('configuration', 'min=2', 'max=8').exited).to.equal(0);
    const refused = start('configuration', 'colour=red', 'min=9');
    expect([await refused.exited, refused.stderr.includes('min may not be above max')]).to.deep.equal([1, true]);
    await ring.client.database('config').put('pool/max', '3');
    await follower.prints(/max: '3'.*\n/);
    expect(follower.stdout).to.equal("{}\n{ max: '8', min: '2' }\n{ max: '3', min: '2' }\n");
  });
});
