/** Asking for an epoch. A request names the epoch that it follows, so it can take effect only once. */
import { EMPTY } from '../base/bytes.ts';
import { Malformed } from '../base/errors.ts';
import { change, type Change } from '../ring/roster.ts';
import { decode, encode, hex, record, uint32 } from '../wire/codec.ts';
import { defineNotice } from '../wire/message.ts';
import type { Operation, Request } from './request.ts';

interface ChangeRequest {
  after: number;
  change: Change;
}

const changeRequest = record<ChangeRequest>({ after: uint32, change });

export function toOperation(asked: ChangeRequest): Operation {
  return { method: 'change', args: Buffer.from(encode(changeRequest, asked)) };
}

export function changeRequestOf({ operations }: Request): ChangeRequest | undefined {
  try {
    return operations.length === 1 ? decode(changeRequest, operations[0]?.args ?? EMPTY) : undefined;
  } catch (error) {
    if (error instanceof Malformed) return undefined;
    throw error;
  }
}

/** From a member to the roster's seats, over and over while its Chord neighbour is silent. */
export const suspectNotice = defineNotice('suspect', 'nodes', hex);
