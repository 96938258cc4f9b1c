/** What overlays say to each other. */
import type { Hex } from '../base/bytes.ts';
import { address, type Address } from '../ring/address.ts';
import { hex, nothing, nullable, uint32, uint48 } from '../wire/codec.ts';
import { defineCall, defineNotice, type Call, type Notice } from '../wire/message.ts';

/**
 * What a peer understands: the calls, notices and answers of its level and of those below. Release 1 is level 1, and
 * passes over the notice that says so.
 */
export const OWN_LEVEL = 2;

/** The first message on a link, each way. */
export const LEVEL: Notice<number> = defineNotice('net.level', 'anyone', uint32);

/** The sender's clock was set, so what is known of it is out of date. */
export const CLOCK_SET: Notice<null> = defineNotice('net.clockSet', 'nodes', nothing);

/** Needs no handler: it is sent for the epoch in the frame around it. */
export const EPOCH: Notice<null> = defineNotice('net.epoch', 'anyone', nothing);

/** The sender will soon close this link, and nothing new should start on it. */
export const IDLE: Notice<null> = defineNotice('net.idle', 'anyone', nothing);

export const ADDRESS: Call<Hex, Address | null> = defineCall('net.address', 'anyone', hex, nullable(address));

/** The node's own clock, in milliseconds since 1970. */
export const CLOCK: Call<null, number> = defineCall('net.clock', 'anyone', nothing, uint48);
