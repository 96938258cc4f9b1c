/**
 * What the server sends the page: elements and text as JSON. Nothing is ever parsed as HTML, so no key and no node's
 * report can become markup.
 */

export interface Branch {
  tag: string;
  /** An `id` lets an element keep its place, and the focus, while its siblings come and go. */
  attributes: Record<string, string>;
  children: Tree[];
}

export type Tree = Branch | string;

export interface View {
  title: string;
  /** The content of each of the page's elements with these ids. */
  parts: Record<string, Tree[]>;
}

type Child = Tree | Tree[] | false | undefined;

export function trees(...children: Child[]): Tree[] {
  return children.flat().filter((child) => child !== false && child !== undefined);
}

/** `name` is a tag with its classes, as in CSS: `td.number`. */
export function element(name: string, attributes: Record<string, string | number> = {}, ...children: Child[]): Branch {
  const [tag = name, ...classes] = name.split('.');
  const written = Object.entries(attributes).map(([key, value]) => [key, String(value)]);
  if (classes.length > 0) written.push(['class', classes.join(' ')]);
  return { tag, attributes: Object.fromEntries(written), children: trees(...children) };
}
