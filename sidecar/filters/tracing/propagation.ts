// Reads and writes a request's context in the formats that are configured.
import type { Headers } from '../../http/headers.js';
import type { PropagatorName } from '../../stream/tracing.js';
import { FORMATS, type Format, type Parent } from './formats.js';

/** What W3C asks every party to carry. */
const MAX_BAGGAGE = 8192;

export class Propagation {
  private readonly formats: Format[];
  private readonly fields: string[];
  private readonly w3c: boolean;
  private readonly baggage: boolean;

  constructor(names: readonly PropagatorName[]) {
    this.formats = [...new Set(names)].flatMap((name) =>
      name === 'baggage' || name === 'none' ? [] : FORMATS[name],
    );
    this.fields = [...new Set(this.formats.flatMap(({ fields }) => fields))];
    this.w3c = names.includes('tracecontext');
    this.baggage = names.includes('baggage');
  }

  /** It drops a `tracestate` that belongs to no trace which is being continued. */
  extract(headers: Headers): Parent | null {
    let parent: Parent | null = null;
    let source: Format | null = null;
    for (let i = 0; i < this.formats.length && !parent?.traceId; i++) {
      source = this.formats[i];
      parent = source.read(headers) ?? parent;
    }
    if (
      this.w3c &&
      (parent === null || source !== FORMATS.tracecontext) &&
      headers.has('tracestate')
    ) {
      const own = FORMATS.tracecontext.read(headers);
      if (own === null || own.traceId !== parent?.traceId) headers.remove('tracestate');
    }
    return parent;
  }

  inject(headers: Headers, traceId: string, spanId: string, sampled: boolean): void {
    for (const name of this.fields) if (headers.has(name)) headers.remove(name);
    for (const format of this.formats) format.write(headers, traceId, spanId, sampled);
  }

  /** For a request that is not sampled. Its caller's span stays the parent, as it has none of its own. */
  passOn(headers: Headers, parent: Parent | null, traceId: string, spanId: string): void {
    if (parent?.sampled === false && this.formats.length === 1) return;
    this.inject(headers, traceId, parent?.spanId || spanId, false);
  }

  stateOf(headers: Headers): string {
    return this.w3c ? headers.getAll('tracestate').join(',') : '';
  }

  /** The members of W3C baggage, as bytes. */
  baggageOf(headers: Headers): Map<string, string> {
    const members = new Map<string, string>();
    const text = this.baggage ? headers.getAll('baggage').join(',') : '';
    if (text.length > MAX_BAGGAGE) return members;
    for (const member of text.split(',')) {
      const [pair] = member.split(';');
      const mark = pair.indexOf('=');
      if (mark < 0) continue;
      const value = pair
        .slice(mark + 1)
        .trim()
        .replace(/%([\da-f]{2})/gi, (_, digits) => String.fromCharCode(parseInt(digits, 16)));
      members.set(pair.slice(0, mark).trim(), value);
    }
    return members;
  }
}
