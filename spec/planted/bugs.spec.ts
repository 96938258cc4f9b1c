import { readFileSync } from 'node:fs';
import { expect } from 'chai';
import { plant } from './bug.ts';
import { BUGS } from './bugs.ts';

const read = (file: string) => readFileSync(new URL(`../../${file}`, import.meta.url), 'utf8');

describe('the planted bugs', () => {
  for (const bug of BUGS) {
    it(`still fit the source: ${bug.name}`, () => {
      const planted = plant(bug, read);
      expect(planted).not.to.be.empty;
      for (const [file, text] of planted) expect(text === read(file), `${file} is unchanged`).to.equal(false);
    });
  }

  it('say so when the source has moved on', () => {
    expect(() => plant(BUGS[0]!, () => '')).to.throw(/0 times.*spec\/planted/);
  });
});
