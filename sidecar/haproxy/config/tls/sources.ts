// The options by which a line of a crt-list or a crt-store takes its certificate from an extension.
import type { Words } from '../../../rules/keyword.js';
import type { CertificateLine, SourceKeywords } from '../features/feature.js';
import { features } from '../features/index.js';
import { textOf } from '../lines.js';
import type { LineSite } from '../proxy.js';

export function sourceKeywords(): SourceKeywords[] {
  return features().flatMap(({ certificateSource }) => certificateSource ?? []);
}

/** Gathers those of one line. */
export class SourceTerms {
  private readonly sources = sourceKeywords();
  private readonly values = new Map<string, string>();

  /** To be added to the line's other options. */
  options(words: Words): Record<string, () => unknown> {
    const names = this.sources.flatMap(({ keyword, options }) => [keyword, ...options]);
    const take = (name: string): unknown => this.values.set(name, textOf(words.take('the value')));
    return Object.fromEntries(names.map((name) => [name, () => take(name)]));
  }

  /** Makes the secret and gives its name, or undefined if the line names no source. */
  load(certificate: CertificateLine, site: LineSite): string | undefined {
    const { sources, values } = this;
    for (const { keyword, options } of sources) {
      const given = options.find((name) => values.has(name));
      if (given !== undefined && !values.has(keyword))
        throw new Error(`"${given}" needs "${keyword}"`);
    }
    const source = sources.find(({ keyword }) => values.has(keyword));
    return source?.load(certificate, values, site);
  }
}
