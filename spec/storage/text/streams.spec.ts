import { chmod, mkdtemp, rm, stat, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { expect } from 'chai';
import { writeWhole } from '../../../storage/text/streams.ts';

describe("writing a user's file", () => {
  let folder: string;
  let umask: number;
  const modeOf = async (path: string) => ((await stat(path)).mode & 0o777).toString(8);

  before(async () => {
    folder = await mkdtemp(join(tmpdir(), 'ringfort-'));
    umask = process.umask(0o027);
  });
  after(() => {
    process.umask(umask);
    return rm(folder, { recursive: true });
  });

  it('keeps the mode of a file that exists, whatever the umask', async () => {
    for (const mode of ['664', '600', '755', '444']) {
      const path = join(folder, mode);
      await writeFile(path, 'old');
      await chmod(path, mode);
      await writeWhole(path, ['new'], { mode: 0o666 });
      expect(await modeOf(path)).to.equal(mode);
    }
  });

  it('gives a new file what the umask leaves', async () => {
    await writeWhole(join(folder, 'open'), ['new'], { mode: 0o666 });
    await writeWhole(join(folder, 'private'), ['new'], { mode: 0o600 });
    expect([await modeOf(join(folder, 'open')), await modeOf(join(folder, 'private'))]).to.deep.equal(['640', '600']);
  });
});
