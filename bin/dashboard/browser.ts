/** The only code that runs in the browser. It fetches views, patches them into the page, and passes on clicks. */
import type { Tree, View } from './tree.ts';

// The part of the DOM that is used. TypeScript's own DOM types are global, and would let a node's code use `window`.
interface PageNode {
  textContent: string;
  remove(): void;
}

interface PageElement extends PageNode {
  readonly namespaceURI: string;
  readonly childNodes: ArrayLike<PageNode>;
  /** Of an input. */
  readonly value: string;
  getAttribute(name: string): string | null;
  setAttribute(name: string, value: string): void;
  removeAttribute(name: string): void;
  toggleAttribute(name: string, present: boolean): void;
  insertBefore(node: PageNode, before: PageNode | null): void;
  closest(selector: string): PageElement | null;
  focus(): void;
}

interface PageEvent {
  readonly target: PageElement;
  readonly key?: string;
  preventDefault(): void;
}

declare const document: {
  title: string;
  readonly body: PageElement;
  getElementById(id: string): PageElement;
  createElementNS(namespace: string, tag: string): PageElement;
  createTextNode(text: string): PageNode;
  addEventListener(type: string, listener: (event: PageEvent) => void): void;
};

const SVG = 'http://www.w3.org/2000/svg';
const REFRESH_MS = 500;
const TYPING_PAUSE_MS = 150;
const VIEW_TIMEOUT_MS = 10_000;

/** A node of the page, with the tree that it shows now. */
interface Shown {
  node: PageNode;
  tree: Tree;
  children: Map<string, Shown>;
}

const parts = new Map<string, Map<string, Shown>>();
const keyInput = document.getElementById('key');
let timer: ReturnType<typeof setTimeout> | undefined;
let latestRefresh = 0;

function identify(tree: Tree, index: number): string {
  return typeof tree === 'string' ? `text ${index}` : `${tree.tag} ${tree.attributes.id ?? index}`;
}

function create(parent: PageElement, tree: Tree): Shown {
  const children = new Map<string, Shown>();
  if (typeof tree === 'string') return { node: document.createTextNode(''), tree: '', children };
  const node = document.createElementNS(tree.tag === 'svg' ? SVG : parent.namespaceURI, tree.tag);
  return { node, tree: '', children };
}

function update(shown: Shown, tree: Tree): void {
  if (typeof tree === 'string') {
    if (shown.tree !== tree) shown.node.textContent = tree;
  } else {
    const element = shown.node as PageElement;
    const before = typeof shown.tree === 'string' ? {} : shown.tree.attributes;
    for (const name of Object.keys(before)) if (!(name in tree.attributes)) element.removeAttribute(name);
    for (const [name, value] of Object.entries(tree.attributes)) {
      if (before[name] !== value) element.setAttribute(name, value);
    }
    patch(element, shown.children, tree.children);
  }
  shown.tree = tree;
}

/** Touches only what differs, so that the focus, a selection and a screen reader's place all survive. */
function patch(parent: PageElement, children: Map<string, Shown>, trees: Tree[]): void {
  const wanted = new Set(trees.map(identify));
  for (const [identity, { node }] of children) {
    if (wanted.has(identity)) continue;
    node.remove();
    children.delete(identity);
  }
  trees.forEach((tree, index) => {
    const shown = children.get(identify(tree, index)) ?? create(parent, tree);
    children.set(identify(tree, index), shown);
    update(shown, tree);
    const occupant = parent.childNodes[index] ?? null;
    if (occupant !== shown.node) parent.insertBefore(shown.node, occupant);
  });
}

function show(view: View | undefined): void {
  document.body.toggleAttribute('data-offline', view === undefined);
  document.title = view?.title ?? 'Offline · Ringfort';
  for (const [id, trees] of Object.entries(view?.parts ?? {})) {
    const children = parts.get(id) ?? new Map<string, Shown>();
    parts.set(id, children);
    patch(document.getElementById(id), children, trees);
  }
}

async function post(path: string, body: object, signal?: AbortSignal): Promise<unknown> {
  const headers = { 'content-type': 'application/json' };
  const response = await fetch(path, { method: 'POST', headers, body: JSON.stringify(body), signal });
  if (!response.ok) throw new Error(await response.text());
  return response.json();
}

/** An answer that is still on its way is dropped: it may be about another key. */
function refreshAfter(ms: number): void {
  const mine = ++latestRefresh;
  const refresh = async (): Promise<void> => {
    const asked = post('/view', { key: keyInput.value }, AbortSignal.timeout(VIEW_TIMEOUT_MS));
    const view = (await asked.catch(() => undefined)) as View | undefined;
    if (mine !== latestRefresh) return;
    refreshAfter(REFRESH_MS);
    show(view);
  };
  clearTimeout(timer);
  timer = setTimeout(() => void refresh(), ms);
}

async function press(button: PageElement): Promise<void> {
  const notice = document.getElementById('notice');
  notice.textContent = '';
  button.setAttribute('aria-busy', 'true');
  try {
    const node = button.getAttribute('data-node') ?? undefined;
    await post('/control', { action: button.getAttribute('data-action'), node });
  } catch (error) {
    notice.textContent = `That did not work. ${(error as Error).message}`;
  }
  button.removeAttribute('aria-busy');
  refreshAfter(0);
}

document.addEventListener('input', () => refreshAfter(TYPING_PAUSE_MS));
document.addEventListener('click', ({ target }) => {
  const button = target.closest('button:not([aria-disabled=true], [aria-busy=true])');
  if (button !== null) void press(button);
});
document.addEventListener('keydown', (event) => {
  if (event.key !== '/' || event.target === keyInput) return;
  event.preventDefault();
  keyInput.focus();
});
refreshAfter(0);
