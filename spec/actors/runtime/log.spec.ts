import { once } from 'node:events';
import { expect } from 'chai';
import { launch, run } from '../../cluster/processes.ts';

const LOG = new URL('../../../dist/actors/runtime/log.js', import.meta.url).href;

function logging(script: string, first = ''): string[] {
  const program = `import { openLog } from '${LOG}'; ${first}; const log = await openLog('info'); ${script}`;
  return [process.execPath, '--input-type=module', '-e', program];
}

const parsed = (lines: string) =>
  lines
    .trim()
    .split('\n')
    .map((line) => JSON.parse(line));
const FLOOD = `for (let at = 0; at < 6000; at++) log.info('flood', { at, filler: 'x'.repeat(500) }, 'Again');`;

describe('the log', () => {
  it('is JSON with an event, keeps its own keys from fields, and loses nothing to a kill', async () => {
    const { stdout } = await run(
      logging(`
        log.debug('too.low', {}, 'Not shown');
        log.warn('link.odd', { level: 10, msg: 'forged', event: 'forged', err: new Error('why') }, '100%s odd');
        process.kill(process.pid, 'SIGKILL');`),
    );
    const [line, ...others] = parsed(stdout);
    expect(line).to.include({ level: 40, event: 'link.odd', msg: '100%s odd', _level: 10, _msg: 'forged' });
    expect([line.err.message, others]).to.deep.equal(['why', []]);
  });

  it('is readable on a terminal, which no text can steer', async () => {
    const script = `log.info('node.ready', { peer: 'a\\x1b[2Jb' }, 'Ready\\x1b[2J')`;
    const { stdout } = await run(logging(script, 'process.stdout.isTTY = true'), { env: { NO_COLOR: '1' } });
    expect(stdout).to.match(/^\[\d\d:\d\d:\d\d\.\d+\] .*INFO.*Ready.*node\.ready.*\n$/);
    expect(stdout).to.not.include('\x1b[2J');
  });

  it('neither blocks nor stays alive for a pipe that nobody reads', async () => {
    const child = launch(logging(FLOOD));
    expect((await once(child, 'exit'))[0]).to.equal(0);
  });

  it('drops lines while nobody reads, and says how many once somebody does', async () => {
    const child = launch(
      logging(`${FLOOD}
        console.error('flooded');
        process.stdin.once('data', () => { log.info('last', {}, 'Done'); process.exit(); });`),
    );
    await once(child.stderr, 'data');
    let text = '';
    for await (const chunk of child.stdout) {
      text += chunk;
      if (text.length > 500_000 && !child.stdin.writableEnded) child.stdin.end('go');
    }
    const lines = parsed(text);
    const [dropped, last] = lines.splice(-2);
    expect(lines.length).to.be.below(5000);
    expect([dropped.event, dropped.lines, last.event]).to.deep.equal(['log.dropped', 6000 - lines.length, 'last']);
  });

  it('goes on when its reader has gone', async () => {
    const child = launch(logging(FLOOD));
    child.stdout.destroy();
    expect((await once(child, 'exit'))[0]).to.equal(0);
  });
});
