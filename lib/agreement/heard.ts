import type { Hex } from '../base/bytes.ts';
import type { Proof, Sheet } from '../crypto/sheet.ts';
import type { Statement } from '../ring/statement.ts';
import type { FieldWriter } from '../wire/fields.ts';

/** A statement with its signer. The link says who sent it; only `isGenuine` says that it can be shown to others. */
export class Heard {
  readonly statement: Statement;
  readonly signer: Hex;
  private readonly sheet: Sheet;
  private readonly index: number;

  constructor(statement: Statement, sheet: Sheet, index: number) {
    this.statement = statement;
    this.signer = sheet.signer;
    this.sheet = sheet;
    this.index = index;
  }

  isGenuine(): boolean {
    return this.sheet.isGenuine();
  }

  proof(): Proof {
    return this.sheet.proofAt(this.index);
  }

  writeProof(out: FieldWriter): void {
    this.sheet.writeProofAt(out, this.index);
  }
}
