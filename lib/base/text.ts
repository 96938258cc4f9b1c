/** Text for people, on a terminal or a page. */

const ESCAPES: Record<string, string> = { '\n': '\\n', '\r': '\\r', '\t': '\\t' };
/** Controls, line separators, and the marks that reorder text on a screen. */
export const UNPRINTABLE = /[\p{Cc}\p{Zl}\p{Zp}\p{Bidi_Control}]/gu;

export function unicodeEscape(character: string): string {
  return `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`;
}

/** As one line that cannot steer a terminal or reorder the text around it. */
export function withoutControls(text: string): string {
  return text.replace(UNPRINTABLE, (character) => ESCAPES[character] ?? unicodeEscape(character));
}

/** The first so many code points. */
export function startOf(text: string, most: number): string {
  return Array.from(text).slice(0, most).join('');
}

export function plural(count: number, noun: string, nouns = `${noun}s`): string {
  return `${count.toLocaleString('en-US')} ${count === 1 ? noun : nouns}`;
}

/** From 0 to 100, whatever the node claims. It rounds down, so that 100 means done. */
export function percentDone({ done }: { done: number }): number {
  return Math.floor(100 * Math.min(1, Math.max(0, done || 0)));
}
