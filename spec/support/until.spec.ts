import { expect } from 'chai';
import { until } from './until.ts';

describe('until', () => {
  it('returns the first truthy finding, past probes that throw', async () => {
    let probes = 0;
    const probe = () => {
      if (++probes === 1) throw new Error('not yet');
      return probes === 3 && 'found';
    };
    expect(await until('it is found', probe, { every: 1 })).to.equal('found');
  });

  it('says what it waited for, and why the last probe failed', async () => {
    const waiting = until('the door opens', () => Promise.reject(new Error('locked')), { timeout: 5, every: 1 });
    expect(await waiting.catch((error) => error.message)).to.equal('waited 5 ms in vain until the door opens: locked');
  });
});
