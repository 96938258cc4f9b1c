/** What `dev` prints. */
import { basename, join, relative, resolve } from 'node:path';
import { styleText } from 'node:util';
import { short } from '../../lib/base/bytes.ts';
import { withoutControls } from '../../lib/base/text.ts';
import { DEV_FOLDER } from '../shell/options.ts';
import { columns, shellWord } from '../shell/print.ts';
import type { KeptNode, News } from './kept-node.ts';

const COLOURS = { process: 'magenta', recovery: 'cyan', ready: 'green', warning: 'yellow' } as const;

function paint(style: Parameters<typeof styleText>[0], text: string): string {
  return process.stdout.isTTY && process.stdout.hasColors() ? styleText(style, text) : text;
}

/** How to run this command from another terminal in the same folder. In a checkout, npx would rebuild it each time. */
function invocation(): string {
  const script = process.argv[1] ?? 'ringfort';
  if (script === resolve('node_modules/.bin/ringfort')) return 'npx ringfort';
  if (basename(script) === 'ringfort' && !script.includes('node_modules')) return 'ringfort';
  const nearby = relative('.', script);
  return `node ${shellWord(nearby.startsWith('..') ? script : nearby)}`;
}

export function newsLine(node: { name: string }, { kind, text }: News): string {
  const time = new Date().toTimeString().slice(0, 8);
  return `${paint('dim', time)} ${paint(COLOURS[kind], node.name)} ${withoutControls(text)}`;
}

export function nodeTable(nodes: KeptNode[], remarkOn: (node: KeptNode) => string): string {
  return columns(
    nodes.map((node) => ['', node.name, `pid ${node.pid}`, node.place.url, short(node.place.id), remarkOn(node)]),
  );
}

export function nextSteps(
  dir: string,
  victim: KeptNode | undefined,
  dashboard: string | undefined,
  gateway: string | undefined,
): string {
  const ringfort = invocation();
  const isDefault = relative(dir, DEV_FOLDER) === '' && !process.env.RINGFORT_RING;
  const killing = victim ? `, kill ${victim.name}, and watch it come back here` : '';
  const steps = [
    ...(isDefault ? [] : [`export RINGFORT_RING=${shellWord(join(dir, 'client.json'))}`]),
    `${ringfort} put colour green`,
    ...(victim ? [`kill -9 ${victim.pid}`] : []),
    `${ringfort} get colour`,
    `${ringfort} status`,
  ];
  return [
    '',
    `${paint('bold', 'The ring is ready.')} In another terminal, store a value${killing}:`,
    '',
    ...steps.map((step) => `  ${step}`),
    '',
    ...(gateway ? [`etcd's API: ${gateway}, as in: etcdctl --endpoints ${shellWord(gateway)} put colour green`] : []),
    ...(dashboard ? [`Dashboard: ${paint('underline', dashboard)}`] : []),
    `Full logs: ${join(dir, 'node-*', 'node.log')}. Ctrl-C stops the ring, and its data stays.`,
    '',
  ].join('\n');
}
