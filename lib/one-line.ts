/** A peer's words, made safe to show on one line of a terminal. */
export function asOneLine(words: string): string {
  return words.replace(/[\p{Cc}\p{Bidi_Control}]/gu, ' ');
}
