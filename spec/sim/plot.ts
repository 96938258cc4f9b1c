/** One plan for several faulty nodes: the same two camps of victims, and the same lie to each camp. */
import type { SeededRandom } from '../support/virtual-time.ts';

export class Plot {
  private readonly random: SeededRandom;
  private readonly camps = new Map<string, boolean>();
  private readonly stations = new Map<string, boolean>();
  private readonly choices = new Map<string, unknown>();
  private next = false;

  constructor(random: SeededRandom) {
    this.random = random;
  }

  /** Parties go to each camp in turn, so that the correct seats are split about evenly. */
  isDeceived(place: string): boolean {
    if (this.stations.has(place)) return this.stations.get(place)!;
    if (!this.camps.has(place)) this.camps.set(place, (this.next = !this.next));
    return this.camps.get(place)!;
  }

  /** Puts a plotter in one camp for good. */
  station(place: string, isDeceived: boolean): void {
    this.stations.set(place, isDeceived);
  }

  /** Draws the camps anew. */
  split(places: string[]): void {
    this.camps.clear();
    for (const place of this.random.shuffled(places)) this.isDeceived(place);
  }

  /** The first plotter that meets a question chooses for all. */
  agreed<T>(question: string, choose: () => T): T {
    if (!this.choices.has(question)) this.choices.set(question, choose());
    return this.choices.get(question) as T;
  }
}
