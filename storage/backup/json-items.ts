/**
 * Cuts JSON of any length into items that can be parsed one at a time: the values at the top, the elements of an array
 * there, and those of etcd's "kvs". It follows only brackets, strings and commas; `JSON.parse` judges the rest.
 */
import { MAX_BACKUP_LINE_BYTES } from '../../lib/base/limits.ts';
import { badFile } from '../text/files.ts';
import type { Line } from '../text/text-file.ts';

export interface Item extends Line {
  /** Its place in an array, from 1. */
  index?: number;
  isEtcd?: boolean;
}

const KVS_FIELD = /[{,]\s*"kvs"\s*:\s*$/;
/** Enough of an object's end to see which field is next. */
const FIELD_CHARACTERS = 256;

export class ItemSplitter {
  line = 1;
  private readonly name: string;
  /** The item so far, and the line on which it began. */
  private open: Line | undefined;
  /** The array whose elements are the items, with the start of the object around it, if that is etcd's. */
  private array: { count: number; around: Line | undefined } | undefined;
  private depth = 0;
  private inString = false;
  private isEscaped = false;
  private previous = '';

  constructor(name: string) {
    this.name = name;
  }

  *take(text: string): Generator<Item> {
    let from = 0;
    const keepUpTo = (end: number): void => {
      if (this.open) this.open.text += text.slice(from, end);
      from = end;
      if ((this.open?.text.length ?? 0) <= MAX_BACKUP_LINE_BYTES) return;
      throw this.fault(`this item is longer than ${MAX_BACKUP_LINE_BYTES} bytes`, this.open?.number);
    };
    for (let at = 0; at < text.length; at++) {
      const character = text[at] as string;
      if (character === '\r' || (character === '\n' && this.previous !== '\r')) this.line++;
      this.previous = character;
      if (this.inString) {
        this.inString = this.isEscaped || character !== '"';
        this.isEscaped = !this.isEscaped && character === '\\';
      } else if (this.array && this.depth === 0 && (character === ',' || character === ']')) {
        keepUpTo(at);
        yield* this.endElement(this.array, character === ']');
      } else if (!this.open && character.trim() === '') continue;
      else if (!this.open && !this.array && character === '[') this.array = { count: 0, around: undefined };
      else {
        if (!this.open) this.begin(character, () => keepUpTo(at));
        if (character === '"') this.inString = true;
        else if (character === '{') this.depth++;
        else if (character === '[') {
          keepUpTo(at);
          this.enterArray();
        } else if (character === '}' || character === ']') {
          if (--this.depth < 0) throw this.fault(`this is not valid JSON: "${character}" closes nothing`);
          if (this.depth > 0 || this.array) continue;
          keepUpTo(at + 1);
          yield this.open as Line;
          this.open = undefined;
        }
      }
    }
    keepUpTo(text.length);
  }

  end(): void {
    if (this.open || this.array) throw this.fault('the JSON is cut off here, or lacks a closing bracket or quote');
  }

  private begin(character: string, skipBlanks: () => void): void {
    if (!this.array && character !== '{') throw this.fault('only a JSON object or an array of them can stand here');
    skipBlanks();
    this.open = { number: this.line, text: '' };
  }

  private enterArray(): void {
    const { open } = this;
    if (this.array || this.depth !== 1 || !open || !KVS_FIELD.test(open.text.slice(-FIELD_CHARACTERS))) this.depth++;
    else {
      this.array = { count: 0, around: { ...open, text: `${open.text}[` } };
      this.open = undefined;
      this.depth = 0;
    }
  }

  private *endElement(array: NonNullable<ItemSplitter['array']>, isLast: boolean): Generator<Item> {
    if (this.open) yield { ...this.open, index: ++array.count, isEtcd: array.around !== undefined };
    else if (!isLast || array.count > 0) throw this.fault('this is not valid JSON: there is a comma too many');
    this.open = isLast ? array.around : undefined;
    if (!isLast) return;
    this.depth = array.around ? 1 : 0;
    this.array = undefined;
  }

  private fault(text: string, line = this.line): Error {
    return badFile(`${this.name}: line ${line}`, text);
  }
}
