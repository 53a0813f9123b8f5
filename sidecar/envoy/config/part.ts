// Reads one of Envoy's messages, and remembers what was read, so that nothing else can pass unseen.
import { FieldError, type FieldPath } from '../../model/resource.js';
import type { Message } from './schema.js';
import { isWithoutEffect } from './without-effect.js';

/** Is told what is accepted without effect. It is a warning if someone will miss what they asked for. */
export type Note = (text: string, level?: 'info' | 'warn', at?: FieldPath) => void;

/** A message has none of the alternatives that are supported. One of its `unread` fields stands in their place. */
export class Unrecognised extends FieldError {
  constructor(
    readonly owner: FieldPath,
    readonly unread: readonly string[],
  ) {
    super([...owner, unread[0]], 'is not supported');
  }
}

export class Part {
  private readonly used = new Set<string>(['@type']);
  private strict: boolean | undefined = undefined;
  private readonly children = new Map<string, Part[]>();

  constructor(
    private message: Message,
    readonly path: FieldPath,
    private readonly notes: Note,
    /** It is in the bootstrap, or in a file that has the bootstrap's trust. */
    public isTrusted = false,
  ) {}

  /** A note is about this message, unless it says otherwise. */
  get note(): Note {
    return (text, level, at = this.path) => this.notes(text, level, at);
  }

  /** For an Any: its message's name, less "envoy." and the version. */
  get type(): string {
    return String(this.message['@type'] ?? '').replace(/^envoy\.(extensions\.)?|v3\./g, '');
  }

  get isEmpty(): boolean {
    return Object.keys(this.message).every((key) => key === '@type');
  }

  has(key: string): boolean {
    return this.message[key] !== undefined;
  }

  /** The first of these fields that is set. */
  which<K extends string>(...keys: K[]): K | undefined {
    return keys.find((key) => this.has(key));
  }

  raw<T>(key: string): T | undefined {
    this.used.add(key);
    return this.message[key] as T | undefined;
  }

  text(key: string): string | undefined {
    return this.raw(key);
  }

  number(key: string): number | undefined {
    return this.raw(key);
  }

  flag(key: string): boolean | undefined {
    return this.raw(key);
  }

  texts(key: string): string[] {
    return this.raw(key) ?? [];
  }

  part(key: string): Part | undefined {
    return this.childrenOf(key, (value) => [[[key], value]])[0];
  }

  need(key: string): Part {
    return this.part(key) ?? this.refuse(key, 'is required');
  }

  parts(key: string): Part[] {
    return this.childrenOf(key, (list) =>
      // It passes over the holes that faulty entries have left.
      (list as unknown[]).flatMap((value, index) => [[[key, index], value]]),
    );
  }

  entries(key: string): Map<string, Part> {
    const parts = this.childrenOf(key, (map) =>
      Object.entries(map as Message).map(([name, value]) => [[key, name], value]),
    );
    return new Map(parts.map((part) => [String(part.path.at(-1)), part]));
  }

  /** From here on it reads as if the field held this, which keeps its own place in errors. */
  put(key: string, value: Part | Part[]): void {
    const plain = Array.isArray(value) ? value.map(({ message }) => message) : value.message;
    this.message = { ...this.message, [key]: plain };
    const parts = [value].flat();
    this.children.set(key, parts);
    this.isTrusted &&= parts.every((part) => part.isTrusted);
  }

  /** Accepts these fields, whatever is in them, and says so. */
  ignore(...keys: string[]): void {
    for (const key of keys.filter((one) => this.has(one))) {
      this.used.add(key);
      this.children.delete(key);
      this.notes(key, 'info', [...this.path, key]);
    }
  }

  /** Accepts all of it, and says nothing. */
  skip(): void {
    for (const key of Object.keys(this.message)) this.used.add(key);
    this.children.clear();
  }

  /** What is not read of it is of no account, unless `requireRead` is called at any time. */
  allowUnread(): void {
    this.strict ??= false;
  }

  requireRead(): void {
    this.strict = true;
  }

  /** Accepts a field that has this value. */
  only(key: string, ...values: unknown[]): void {
    if (this.has(key) && !values.includes(this.raw(key)))
      this.refuse(key, `is supported only as ${values.join(' or ')}`);
  }

  choose<T>(key: string, table: Record<string, T>, usual: string): T {
    const name = this.text(key) ?? usual;
    return Object.hasOwn(table, name) ? table[name] : this.refuse(key, `${name} is not supported`);
  }

  refuse(key: string | null, reason = 'is not supported'): never {
    throw new FieldError(key === null ? this.path : [...this.path, key], reason);
  }

  /** For a message none of whose alternatives has been recognised. */
  unsupported(): never {
    // Of an Any that nothing has read, the type is at fault and not its first field.
    if (this.type === '' || this.used.size > 1) {
      const unread = Object.keys(this.message).filter(
        (key) => !this.used.has(key) && !isWithoutEffect(key, this.message[key]),
      );
      const areKnown = unread.length > 0 && unread.every((key) => key[0] !== '#');
      if (areKnown && this.strict !== false) throw new Unrecognised(this.path, unread);
      this.finish();
    }
    if (this.type !== '') this.refuse(null, `${this.message['@type']} is not supported`);
    if (this.has('@type')) this.refuse(null, 'has no "@type"');
    const isFilter = String(this.path.at(-2)).endsWith('filters');
    return this.refuse(
      null,
      isFilter ? 'has no typed_config; a name alone is not enough' : 'is incomplete',
    );
  }

  /** Throws for the first field, here or below, that has not been read. */
  finish(): void {
    if (this.strict === false) return;
    for (const key of Object.keys(this.message)) {
      if (this.used.has(key)) continue;
      if (key[0] === '#')
        this.refuse(null, `field number ${key.slice(1)} is not known to this sidecar`);
      if (!isWithoutEffect(key, this.message[key])) this.refuse(key);
      this.notes(key, 'info', [...this.path, key]);
    }
    for (const parts of this.children.values()) for (const part of parts) part.finish();
  }

  private childrenOf(key: string, split: (value: unknown) => [FieldPath, unknown][]): Part[] {
    const value = this.raw(key);
    if (value === undefined) return [];
    if (!this.children.has(key))
      this.children.set(
        key,
        split(value).map(
          ([steps, one]) =>
            new Part(one as Message, [...this.path, ...steps], this.notes, this.isTrusted),
        ),
      );
    return this.children.get(key) as Part[];
  }
}
