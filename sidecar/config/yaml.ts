// YAML and JSON files to resources, and resources back to YAML.
import { stringify } from 'yaml';
import { messageOf } from '../base/diagnostics.js';
import { didYouMean } from '../base/suggest.js';
import type { Selector } from '../model/generated/types.js';
import { isMapping, specFromJson, specToJson } from '../model/json.js';
import {
  describeRejection,
  FieldError,
  KIND_ORDER,
  KINDS,
  rejectionOf,
  snakeCase,
  splitServerName,
  type FieldPath,
  type Kind,
  type Resource,
} from '../model/resource.js';
import { YamlFile } from './places.js';

const TOP_KEYS = [...KIND_ORDER.map((kind) => snakeCase(KINDS[kind].plural)), 'selector'];

export interface ConfigDocument {
  readonly resources: Resource[];
  /** Which sidecars the control stub gives these resources to. */
  selector?: Selector;
  readonly place: string;
}

class DocumentReader {
  readonly document: ConfigDocument;

  constructor(
    private readonly file: YamlFile,
    private readonly index: number,
    private readonly problems: string[],
  ) {
    this.document = { resources: [], place: file.placeOf(index, []) };
  }

  read(json: unknown): void {
    if (!isMapping(json))
      return this.complain([], `expected a mapping with ${TOP_KEYS.join(', ')}`);
    for (const [key, value] of Object.entries(json)) {
      const kind = KIND_ORDER.find((one) => snakeCase(KINDS[one].plural) === snakeCase(key));
      if (kind !== undefined) this.readList(kind, value, [key], '');
      else if (key === 'selector') this.readSelector(value);
      else if (!key.startsWith('x-'))
        this.complain([key], `unknown key "${key}"${didYouMean(key, TOP_KEYS)}`);
    }
  }

  private readSelector(value: unknown): void {
    const labels = isMapping(value) && isMapping(value.labels) ? value.labels : null;
    const listed = labels && {
      ...(value as object),
      labels: Object.entries(labels).map((pair) => pair.join('=')),
    };
    this.document.selector = specFromJson('Selector', listed ?? value, ({ field, message }) => {
      this.complain(['selector', ...field], `selector: ${message}`);
    });
  }

  private readList(kind: Kind, list: unknown, path: FieldPath, prefix: string): void {
    if (list === null || list === undefined) return;
    if (!Array.isArray(list)) return this.complain(path, `${path.at(-1)} must be a list`);
    list.forEach((item, index) => this.readResource(kind, item, [...path, index], prefix));
  }

  private readResource(kind: Kind, item: unknown, path: FieldPath, prefix: string): void {
    const { file, index } = this;
    const nests = kind === 'cluster' && isMapping(item);
    const { servers, ...own } = nests ? item : {};
    const errors: FieldError[] = [];
    const spec = specFromJson(KINDS[kind].message, nests ? own : item, (error) =>
      errors.push(error),
    );
    if (spec.name !== undefined) spec.name = prefix + spec.name;
    else if (errors.length === 0) errors.push(new FieldError(['name'], 'is required'));

    const name = String(spec.name ?? path.at(-1));
    const locate = (field: FieldPath): string => file.placeOf(index, [...path, ...field]);
    const resource = { kind, name, spec, locate } as Resource;
    this.document.resources.push(resource);
    for (const error of errors) this.problems.push(describeRejection(rejectionOf(resource, error)));
    this.readList('server', servers, [...path, 'servers'], `${name}/`);
  }

  private complain(path: FieldPath, reason: string): void {
    this.problems.push(`${this.file.placeOf(this.index, path)}  ${reason}`);
  }
}

/** Adds every fault that it finds to `problems`. */
export function parseYaml(text: string, name: string, problems: string[]): ConfigDocument[] {
  const file = new YamlFile(name, text);
  return file.documents.flatMap((document, index) => {
    const faults = [...document.errors, ...document.warnings];
    for (const fault of faults) problems.push(file.describe(fault));
    if (faults.length > 0) return [];
    const reader = new DocumentReader(file, index, problems);
    try {
      reader.read(file.contentOf(index) ?? {});
    } catch (error) {
      problems.push(messageOf(error));
    }
    return [reader.document];
  });
}

/** One document, with each server inside its cluster if that is there. */
export function toYaml(resources: readonly Resource[]): string {
  const lists: Record<string, object[]> = {};
  const clusters = new Map<string, { servers?: object[] }>();
  for (const kind of KIND_ORDER) {
    for (const { name, spec } of resources.filter((resource) => resource.kind === kind)) {
      const json = specToJson(KINDS[kind].message, spec);
      const [owner, ownName] = splitServerName(name);
      const cluster = kind === 'server' ? clusters.get(owner) : undefined;
      if (kind === 'cluster') clusters.set(name, json);
      if (cluster !== undefined) (cluster.servers ??= []).push({ ...json, name: ownName });
      else (lists[snakeCase(KINDS[kind].plural)] ??= []).push(json);
    }
  }
  return stringify(Object.fromEntries(Object.entries(lists).reverse()), { lineWidth: 0 });
}
