/** What the authority hands out and takes back: invite, grant and revoke. */
import { existsSync, statSync } from 'node:fs';
import { Option, type Command } from 'commander';
import { isHex, short, type Hex } from '../../lib/base/bytes.ts';
import { noAnswer } from '../../lib/base/errors.ts';
import { NODE_RIGHTS, type Credential, type Grant } from '../../lib/crypto/credential.ts';
import type { ClientFile } from '../../storage/identity/identity-files.ts';
import { Exit, Failure } from '../shell/failure.ts';
import { adminCommand, nodeUrl, withExamples, type AdminOptions } from '../shell/options.ts';
import { note, printResult, shellWord } from '../shell/print.ts';
import { adminAccess, readCa, withAccess } from '../shell/reach.ts';
import { describeRights } from './papers.ts';

/** Invite and grant do without the ring, so they wait only briefly for it. */
const BRIEF_TIMEOUT = '3s';

interface InviteOptions extends AdminOptions {
  node?: string;
  request?: string;
}

interface GrantOptions extends AdminOptions {
  prefix?: string;
  readOnly?: boolean;
  request?: string;
}

/** The ring's addresses of now if it answers, and otherwise those that we have. */
async function currentSeeds(admin: ClientFile, options: AdminOptions): Promise<string[]> {
  // A bad --tls-ca is the user's to mend, and must not pass for a ring that is away.
  await readCa(options);
  const status = await withAccess(admin, options, (client) => client.status()).catch(noAnswer);
  const current = status?.nodes.flatMap(({ address }) => address ?? []) ?? [];
  if (current.length > 0) return current;
  if (process.stderr.isTTY) note(`The ring did not answer, so the addresses are those of ${options.admin}.`);
  return [...new Set([...(options.seed ?? []), ...admin.seeds])];
}

/** A new key with its credential, and where to find the ring. */
async function admitNewKey(rights: Omit<Grant, 'id'>, options: AdminOptions): Promise<ClientFile> {
  const admin = await adminAccess(options);
  const { admit } = await import('../../lib/ring/founding.ts');
  const { offlineHost } = await import('../../storage/identity/offline-host.ts');
  return { identity: admit(offlineHost, admin.identity, rights), seeds: await currentSeeds(admin, options) };
}

async function writePaper(paper: string, grant: Grant, options: AdminOptions): Promise<Credential> {
  const admin = await adminAccess(options);
  const { certify } = await import('../../lib/ring/founding.ts');
  const { offlineHost } = await import('../../storage/identity/offline-host.ts');
  const { createPaper } = await import('../../storage/papers/papers.ts');
  const credential = certify(offlineHost, admin.identity, grant);
  await createPaper(paper, { genesis: admin.identity.genesis, credential, seeds: await currentSeeds(admin, options) });
  return credential;
}

function sendBack(paper: string): string {
  return `Send ${paper} back, for "ringfort accept"; it holds no secret.`;
}

async function invite(path: string, options: InviteOptions): Promise<void> {
  if (options.request !== undefined) {
    const { readNodeRequest } = await import('../../storage/papers/papers.ts');
    const { id, url } = await readNodeRequest(options.request);
    await writePaper(path, { ...NODE_RIGHTS, id }, options);
    return printResult(options, { id, url, paper: path }, `Invited node ${id} at ${url}.\n${sendBack(path)}`);
  }
  const url = options.node;
  if (url === undefined) throw new Failure(Exit.usage, "invite needs the new node's address", 'Pass --node URL.');
  const { createNodeFolder } = await import('../../storage/papers/node-folder.ts');
  const { identity, seeds } = await admitNewKey(NODE_RIGHTS, options);
  await createNodeFolder(path, { identity, url, seeds });
  const { id } = identity.credential;
  const text = `Invited node ${id} at ${url}. It joins once you run:\n  ringfort node ${shellWord(path)}`;
  return printResult(options, { id, url, folder: path }, text);
}

async function grant(path: string, options: GrantOptions): Promise<void> {
  const { prefix = '', readOnly = false, request } = options;
  const rights = { role: 'client', prefix, readOnly } as const;
  if (request !== undefined) {
    const { readClientRequest } = await import('../../storage/papers/papers.ts');
    const { id } = await readClientRequest(request);
    const text = `Client ${id} ${describeRights(await writePaper(path, { ...rights, id }, options))}.`;
    return printResult(options, { id, prefix, readOnly, paper: path }, `${text}\n${sendBack(path)}`);
  }
  const { createClientFile } = await import('../../storage/identity/identity-files.ts');
  const client = await admitNewKey(rights, options);
  await createClientFile(path, client);
  const { credential } = client.identity;
  const text = `Client ${credential.id} ${describeRights(credential)}.\nUse it with --ring ${shellWord(path)}`;
  return printResult(options, { id: credential.id, prefix, readOnly, file: path }, text);
}

async function holderOf(given: string, admin: ClientFile): Promise<Hex> {
  if (!existsSync(given)) {
    if (isHex(given.toLowerCase())) return given.toLowerCase();
    const nextStep = "Give a client file, an unused node's folder, or an id of 64 hex digits.";
    throw new Failure(Exit.usage, `${given} is neither a file nor an id`, nextStep);
  }
  const { readClientFile, readNodeFile } = await import('../../storage/identity/identity-files.ts');
  const { identity } = await (statSync(given).isDirectory() ? readNodeFile(given) : readClientFile(given));
  if (identity.genesis.authority === admin.identity.genesis.authority) return identity.credential.id;
  throw new Failure(Exit.denied, `${given} belongs to another ring`, "Pass that ring's admin file.");
}

async function revoke(given: string, options: AdminOptions): Promise<void> {
  const admin = await adminAccess(options);
  const id = await holderOf(given, admin);
  const epoch = await withAccess(admin, options, (client) => client.changeRoster('revoke', id));
  await printResult(options, { id, epoch }, `Revoked ${short(id)} in epoch ${epoch}.`);
}

export function addAccessCommands(program: Command): void {
  const request = (): Option =>
    new Option('--request <file>', 'answer this request from "keygen": write a paper instead');
  withExamples(
    adminCommand(program, 'invite <folder>', BRIEF_TIMEOUT)
      .summary("write a new node's folder")
      .description("Write a new node's folder. The node joins when it is first run. This works with the ring off.")
      .option('--node <url>', "the new node's address", nodeUrl)
      .addOption(request().conflicts('node'))
      .action(invite),
    'ringfort invite ring/node-5 --node ws://10.0.0.5:7400 --admin ring/admin.json',
    'ringfort invite their.paper.json --request their-request.json --admin ring/admin.json',
  );
  withExamples(
    adminCommand(program, 'grant <file>', BRIEF_TIMEOUT)
      .summary('write a client file')
      .description('Write a client file with a key of its own. This works with the ring off.')
      .option('--prefix <prefix>', 'only for keys, files and entities whose names start with this')
      .option('--read-only', 'only for reading')
      .addOption(request())
      .action(grant),
    'ringfort grant reports.json --prefix reports/ --read-only --admin ring/admin.json',
    'ringfort grant their.paper.json --request their-request.json --admin ring/admin.json',
  );
  withExamples(
    adminCommand(program, 'revoke <file-or-id>', '30s')
      .summary("withdraw a client's credential, or an unused invitation")
      .description("Withdraw a client's credential, or an unused invitation, for good.")
      .action(revoke),
    'ringfort revoke reports.json --admin ring/admin.json',
    'ringfort revoke ring/node-5 --admin ring/admin.json',
  );
}
