// A value in a Kubernetes document that knows its path, so that a fault can name its place.
export type Path = readonly (string | number)[];

export class Refusal extends Error {
  constructor(
    readonly path: Path,
    message: string,
  ) {
    super(message);
  }
}

export class Field {
  constructor(
    readonly value: unknown,
    readonly path: Path = [],
  ) {}

  /** Kubernetes takes null for absent. */
  get present(): boolean {
    return this.value !== undefined && this.value !== null;
  }

  get isMapping(): boolean {
    return this.present && typeof this.value === 'object' && !Array.isArray(this.value);
  }

  at(...keys: string[]): Field {
    return keys.reduce<Field>(
      (field, key) => new Field(field.mapping()[key], [...field.path, key]),
      this,
    );
  }

  keys(): string[] {
    return Object.keys(this.mapping());
  }

  items(): Field[] {
    const list = this.value ?? [];
    if (!Array.isArray(list)) throw this.refusal('must be a list');
    return list.map((item, index) => new Field(item, [...this.path, index]));
  }

  text(): string {
    if (typeof this.value !== 'string') throw this.refusal('must be a string; put it in quotes');
    return this.value;
  }

  refusal(message: string): Refusal {
    return new Refusal(this.path, message);
  }

  private mapping(): Record<string, unknown> {
    if (this.present && !this.isMapping) throw this.refusal('must be a mapping');
    return (this.value ?? {}) as Record<string, unknown>;
  }
}
