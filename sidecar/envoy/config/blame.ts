// Says in which of Envoy's resources, and at which of its fields, a fault lies.
import { messageOf } from '../../base/diagnostics.js';
import { isMapping } from '../../model/json.js';
import type { FieldPath } from '../../model/resource.js';
import { describePath } from './field-path.js';
import { valueAt } from './mending.js';
import type { Message } from './schema.js';
import type { EnvoyKind } from './site.js';
import type { Held } from './translator.js';

/** The ends of the paths at which a resource is named. */
const NAMES_CLUSTER = /(cluster|cluster_name|clusters\[\d+]\.name)$/;
const NAMES_SECRET = /sds\w*(\[\d+])?\.name$/;

/** `envoy.yaml:9:7  cluster[app].type`, with no place for one that is pushed. */
export function describeField({ kind, name, locate }: Held, field: FieldPath): string {
  return `${locate ? `${locate(field)}  ` : ''}${kind}[${name}]${describePath(field)}`;
}

/** A fault, with the resource that it is in. */
export class EnvoyError extends Error {
  constructor(
    text: string,
    readonly held?: Held,
    readonly field: FieldPath = [],
    cause?: unknown,
  ) {
    super(text, { cause });
  }

  static of(held: Held, field: FieldPath, cause: unknown): EnvoyError {
    return new EnvoyError(`${describeField(held, field)}: ${messageOf(cause)}`, held, field, cause);
  }
}

function* pathsOf(text: string, value: unknown, path: FieldPath = []): Generator<FieldPath> {
  if (value === text) yield path;
  if (typeof value !== 'object' || value === null) return;
  for (const [key, inner] of Object.entries(value))
    yield* pathsOf(text, inner, [...path, Array.isArray(value) ? Number(key) : key]);
}

export class MissingResource extends Error {
  constructor(
    private readonly kind: EnvoyKind,
    private readonly wanted: string,
  ) {
    super(`there is no ${kind === 'cluster' ? kind : `static ${kind}`} "${wanted}"`);
  }

  /** The first field that names it. */
  fieldIn(message: Message): FieldPath {
    const names = this.kind === 'cluster' ? NAMES_CLUSTER : NAMES_SECRET;
    return [...pathsOf(this.wanted, message)].find((path) => names.test(describePath(path))) ?? [];
  }
}

/** The place of a field of a translation: that of its text in the resource, if just one field there has it. */
export function placeOfOutput(root: Held, spec: object, field: FieldPath): string | undefined {
  const found = valueAt(spec, field);
  // A piece of a script is known by its code or its file.
  const value = isMapping(found) ? (found.source ?? found.file) : found;
  const paths = typeof value === 'string' ? [...pathsOf(value, root.message)] : [];
  return root.locate?.(paths.length === 1 ? paths[0] : []);
}
