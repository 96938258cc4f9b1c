/** Proving a row, or its absence, from a head. A proof shows the keys near it, and no value but its own. */
import { EMPTY, fromHex } from '../base/bytes.ts';
import { Malformed } from '../base/errors.ts';
import type { Hasher } from '../crypto/hash.ts';
import type { Pair, RowProof } from '../protocol/database.ts';
import { crownOf } from '../protocol/large.ts';
import type { Trees } from '../tree/forest.ts';
import { provenValue } from '../tree/tree.ts';
import {
  INDEX,
  LOG,
  NOWHERE,
  decodeIndexed,
  decodeLogged,
  hashOfValue,
  pairOf,
  standingIn,
  valueHashIn,
} from './records.ts';

export function proveRow(trees: Trees, key: Buffer): Omit<RowProof, 'head'> {
  const index = trees.tree(INDEX);
  const indexed = index.get(key);
  const logged = indexed && trees.tree(LOG).get(fromHex(decodeIndexed(indexed).at));
  const { salt, value } = logged ? decodeLogged(NOWHERE, logged) : { salt: EMPTY, value: EMPTY };
  return { path: index.pathTo(key), salt, value };
}

/** What a proof shows, given that its head is certified. Throws `Malformed` if it shows nothing. */
export function provenRow(
  hasher: Hasher,
  { head, path, salt, value }: RowProof,
  key: Buffer,
): { revision: number; pair: Pair | undefined } {
  const crown = crownOf(head);
  const indexed = provenValue(hasher, crown.roots[INDEX] ?? null, path, key);
  const isSound = indexed
    ? valueHashIn(indexed) === hashOfValue(hasher, salt, value)
    : salt.length + value.length === 0;
  if (!isSound) throw new Malformed("the value is not the row's");
  return { revision: standingIn(crown).revision, pair: indexed && pairOf(key, decodeIndexed(indexed), value) };
}
