/** A bug that the checks must be able to find, as exact replacements in the source. */

export interface Edit {
  file: string;
  from: string;
  to: string;
}

export interface Bug {
  name: string;
  edits: Edit[];
  /** The file in `spec/sim` that holds the scene. */
  spec: string;
  /** The title of the scene that catches it. */
  scene: string;
  /** What that scene must fail with. Any other failure would show only that the edit broke something. */
  symptom: RegExp;
}

export const edit = (file: string, from: string, to: string): Edit => ({ file, from, to });

/** The files that a bug changes, with their new text. Throws if the source has moved on. */
export function plant({ name, edits }: Bug, read: (file: string) => string): Map<string, string> {
  const planted = new Map<string, string>();
  for (const { file, from, to } of edits) {
    const parts = (planted.get(file) ?? read(file)).split(from);
    if (parts.length !== 2) {
      const found = `${file} has ${JSON.stringify(from)} ${parts.length - 1} times, and not once`;
      throw new Error(`cannot plant "${name}": ${found}; bring it up to date in spec/planted`);
    }
    planted.set(file, parts.join(to));
  }
  return planted;
}
