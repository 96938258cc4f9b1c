/** A minute of etcdctl's own load, which only a quiet machine can judge. LOAD in the environment is s, m, l or xl. */
import { expect } from 'chai';
import { startRing } from '../cluster/harness.ts';
import { etcdctlAt, gatewayCommand } from './servers.ts';

describe('etcdctl check perf', () => {
  it('passes through the gateway', async () => {
    const gateway = await gatewayCommand(await startRing(), '--db', 'perf');
    const check = etcdctlAt(gateway.url).start('check', 'perf', `--load=${process.env.LOAD ?? 's'}`);
    const code = await check.exited.finally(() => gateway.stop());
    const verdicts = check.stdout.match(/^(PASS|FAIL).*/gm) ?? [];
    console.log(verdicts.join('\n'));
    expect([code, verdicts.at(-1)], check.stderr).to.deep.equal([0, 'PASS']);
  });
});
