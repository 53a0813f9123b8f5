// Finds every fault of a bootstrap. A translation ends at its first, so each is taken out, and the rest tried again.
import { messageOf } from '../../base/diagnostics.js';
import {
  describeRejection,
  FieldError,
  type FieldPath,
  type Rejection,
} from '../../model/resource.js';
import { violationsOf } from '../validation/validate.js';
import { EnvoyError } from './blame.js';
import { bootstrapOf, describePlace, type Bootstrap, type Document } from './bootstrap.js';
import { complete, presentPart, remove } from './mending.js';
import { Unrecognised } from './part.js';
import { typeAt } from './schema.js';

export const MAX_FAULTS = 100;
/** One fault may take several tries, until what it leaves incomplete is gone too. */
const MAX_TRIES = 5 * MAX_FAULTS;

/** The steps that name a static resource. */
const RESOURCE_STEPS = 3;

interface Fault {
  /** In the bootstrap. */
  readonly path: FieldPath;
  /** Its place, its path and what is wrong. */
  readonly text: string;
}

function startsWith(path: FieldPath, start: FieldPath): boolean {
  return start.every((step, index) => path[index] === step);
}

function byPlace(one: string, other: string): number {
  return one.localeCompare(other, 'en', { numeric: true });
}

class Search {
  readonly found = new Set<string>();
  /** Where the bootstrap is no longer as it was written. */
  private readonly changed: FieldPath[];
  /** By place, since that is all that a rejection says of where it comes from. */
  private readonly paths = new Map<string | undefined, FieldPath>();
  private readonly violations: readonly FieldError[];

  constructor(private readonly document: Document) {
    for (const error of document.faults) {
      if (this.found.size > MAX_FAULTS) break;
      this.found.add(this.describe(error.field, error.message));
    }
    this.changed = document.faults.map(({ field }) => field);
    this.violations = violationsOf(document.message);
  }

  /** Notes what Envoy would reject, in the places where nothing else has been found. */
  addViolations(): void {
    for (const { field, message } of this.violations) {
      const isNear = (one: FieldPath): boolean => startsWith(field, one) || startsWith(one, field);
      if (!this.changed.some(isNear)) this.found.add(this.describe(field, message));
    }
  }

  /** The document, which remembers the path of each place that it gives. */
  get traced(): Document {
    const placeOf = (path: FieldPath): string => {
      const place = this.document.placeOf(path);
      this.paths.set(place, path);
      return place;
    };
    return { ...this.document, placeOf };
  }

  /** Takes out the first that lies at a known field, where it may hide others. Returns whether there is one. */
  takeRejection(rejections: readonly Rejection[]): boolean {
    for (const { kind, place, reason } of rejections) {
      const path = this.paths.get(place) ?? [];
      if (kind !== 'secret' && path.length > RESOURCE_STEPS)
        return this.take(new FieldError(path, reason), undefined);
    }
    return false;
  }

  /** One that is known only by its resource may follow from another fault in that. */
  addRejections(rejections: readonly Rejection[]): void {
    const faulty = [...this.changed, ...this.violations.map(({ field }) => field)];
    for (const rejection of rejections) {
      const path = this.paths.get(rejection.place) ?? [];
      if (!faulty.some((one) => startsWith(one, path)))
        this.found.add(describeRejection(rejection));
    }
  }

  /** Notes the fault, and takes it out. Returns whether another try can get further. */
  take(error: unknown, bootstrap: Bootstrap | undefined): boolean {
    const { message } = this.document;
    const fault = this.faultOf(error, bootstrap);
    const path = presentPart(message, fault.path);
    const isInStandIn = this.changed.some((one) => startsWith(fault.path, one));
    const lacksPart = this.changed.some((one) => startsWith(one, path));
    const isUnsupported = path === fault.path && fault.text.endsWith('is not supported');
    const follows = isInStandIn || (lacksPart && !isUnsupported);
    if (!follows) this.found.add(fault.text);
    if (path.length === 0) return false;
    const added = isUnsupported ? [] : complete(message, path);
    if (added.length === 0) this.remove(path);
    this.changed.push(...(added.length > 0 ? added : [path]));
    return true;
  }

  private remove(path: FieldPath): void {
    const { message } = this.document;
    const [, list, index, ...deeper] = path;
    const clusters = (message.static_resources as { clusters: { name?: string }[] })?.clusters;
    const cluster = list === 'clusters' && deeper.length === 0 && clusters?.[Number(index)];
    // Its name stays, for the routes that lead to it.
    if (cluster && Object.keys(cluster).length > 1)
      clusters[Number(index)] = { name: cluster.name };
    else remove(message, path);
  }

  private describe(path: FieldPath, reason: string): string {
    return `${describePlace(this.document.placeOf, path)}: ${reason}`;
  }

  private faultOf(error: unknown, bootstrap: Bootstrap | undefined): Fault {
    if (error instanceof FieldError) {
      const [path, reason] = this.blame(error, error.field);
      return { path, text: this.describe(path, reason) };
    }
    const unplaced = { path: [], text: messageOf(error) };
    if (!(error instanceof EnvoyError) || error.held === undefined) return unplaced;
    const { held, cause } = error;
    const resource = bootstrap?.resources.find(({ message }) => message === held.message);
    if (resource === undefined) return unplaced;
    if (cause === undefined) return { path: resource.path, text: error.message };
    const [path, reason] = this.blame(cause, [...resource.path, ...error.field]);
    const field = path.slice(resource.path.length);
    return { path, text: EnvoyError.of(held, field, new Error(reason)).message };
  }

  /** Of the fields that had not been read when a message was given up, the alternative is the one at fault. */
  private blame(error: unknown, path: FieldPath): [FieldPath, reason: string] {
    if (!(error instanceof Unrecognised)) return [path, messageOf(error)];
    const owner = path.slice(0, -1);
    const type = typeAt(this.document.message, owner);
    const alternative = error.unread.find((key) => type?.fields[key]?.partOf);
    if (alternative !== undefined) return [[...owner, alternative], error.message];
    const hasLost = this.changed.some(
      (one) => startsWith(one, owner) && one.length === path.length,
    );
    return hasLost ? [owner, 'is incomplete'] : [path, error.message];
  }
}

/**
 * They are in the order of the file. The translation is of what is left of the document without them.
 * `check` gives what the engine would refuse of a translation.
 */
export function faultsOf<T>(
  document: Document,
  translate: (bootstrap: Bootstrap) => T,
  check: (translation: T) => Rejection[],
): [faults: string[], translation: T | undefined] {
  const search = new Search(document);
  let translation: T | undefined;
  let rejections: Rejection[] = [];
  let isDone = false;
  for (let tries = 0; !isDone && tries < MAX_TRIES && search.found.size <= MAX_FAULTS; tries++) {
    let bootstrap: Bootstrap | undefined;
    try {
      bootstrap = bootstrapOf(search.traced);
      translation = translate(bootstrap);
      rejections = check(translation);
      isDone = !search.takeRejection(rejections);
    } catch (error) {
      isDone = !search.take(error, bootstrap);
    }
  }
  search.addViolations();
  // Without other faults, whoever takes the translation checks it more closely.
  if (isDone && search.found.size > 0) search.addRejections(rejections);
  const faults = [...search.found].sort(byPlace).slice(0, MAX_FAULTS);
  if (!isDone) faults.push(`only the first ${faults.length} faults are shown`);
  return [faults, translation];
}
