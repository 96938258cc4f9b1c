/** A private certificate authority, made afresh so that no key is kept in the repository and no tool is needed. */
import { X509Certificate, generateKeyPairSync, sign, type KeyObject } from 'node:crypto';

const DAY_MS = 86_400_000;

function der(tag: number, ...parts: (Buffer | number[])[]): Buffer {
  const body = Buffer.concat(parts.map((part) => Buffer.from(part)));
  const { length } = body;
  const size = length < 128 ? [length] : length < 256 ? [0x81, length] : [0x82, length >> 8, length & 255];
  return Buffer.from([tag, ...size, ...body]);
}

const sequence = (...parts: Buffer[]) => der(0x30, ...parts);
const ED25519 = sequence(der(6, [43, 101, 112]));
const nameOf = (name: string) => sequence(der(0x31, sequence(der(6, [85, 4, 3]), der(0x0c, Buffer.from(name)))));
const inDays = (days: number) =>
  der(0x17, Buffer.from(new Date(Date.now() + days * DAY_MS).toISOString().replace(/^\d\d|[-:T]|\.\d+/g, '')));
const extension = (id: number, value: Buffer) => sequence(der(6, [85, 29, id]), der(4, value));
const isAuthority = extension(19, sequence(der(1, [255])));
const isAt = (ip: string) => extension(17, sequence(der(0x87, ip.split('.').map(Number))));

export function privateAuthority({ days: life = 1, name: issuer = 'authority' } = {}) {
  const authority = generateKeyPairSync('ed25519');

  function certify(name: string, key: KeyObject, use: Buffer, days: number, from = -2): string {
    const signed = sequence(
      der(0xa0, der(2, [2])),
      der(2, [1]),
      ED25519,
      nameOf(issuer),
      sequence(inDays(from), inDays(days)),
      nameOf(name),
      key.export({ type: 'spki', format: 'der' }),
      der(0xa3, sequence(use)),
    );
    return new X509Certificate(
      sequence(signed, ED25519, der(3, [0], sign(null, signed, authority.privateKey))),
    ).toString();
  }

  return {
    ca: certify(issuer, authority.publicKey, isAuthority, life),
    issue: ({ ip = '127.0.0.1', days = 1, from = -2 } = {}) => {
      const { publicKey, privateKey } = generateKeyPairSync('ed25519');
      const key = String(privateKey.export({ type: 'pkcs8', format: 'pem' }));
      return { cert: certify('node', publicKey, isAt(ip), days, from), key };
    },
  };
}
