// Reads an Envoy bootstrap file.
import { messageOf } from '../../base/diagnostics.js';
import { readText } from '../../base/text.js';
import type { XdsNode } from '../../model/ads.js';
import { isMapping } from '../../model/json.js';
import { FieldError, type FieldPath } from '../../model/resource.js';
import { resolverOf } from './dns.js';
import { describePath } from './field-path.js';
import { EnvoyFile } from './file.js';
import { validate } from '../validation/validate.js';
import { merged } from './overlay.js';
import { Part } from './part.js';
import { readRuntime } from './runtime.js';
import { decodeJson, type Message } from './schema.js';
import { addressOf } from './site.js';
import { serverOf, sourceOf, type Source, type XdsServer } from './sources.js';
import type { Surroundings } from './targets.js';
import { checkSource, type Wildcards } from './wants.js';

const OVERLAY = '--config-yaml';

export interface StaticResource {
  readonly kind: 'listener' | 'cluster' | 'secret';
  readonly message: Message;
  /** In the bootstrap. */
  readonly path: FieldPath;
  locate(field: FieldPath): string;
}

/** Gives a place and a path. Finding a place may mean parsing the file again. */
export type Where = () => string;

export interface Bootstrap {
  /** All that it says. */
  readonly message: Message;
  readonly resources: readonly StaticResource[];
  readonly node: Partial<XdsNode>;
  readonly admin: string | undefined;
  readonly control: XdsServer | undefined;
  readonly wildcards: Wildcards;
  /** What is accepted without effect. */
  readonly notes: readonly string[];
  /** Where each of those first stands. */
  readonly noted: ReadonlyMap<string, Where>;
}

/** A bootstrap that has been decoded, and not yet checked. */
export interface Document {
  /** It lacks what is faulty. */
  readonly message: Message;
  readonly faults: readonly FieldError[];
  placeOf(field: FieldPath): string;
}

function asValue(json: unknown): object {
  if (Array.isArray(json)) return { listValue: { values: json.map(asValue) } };
  if (isMapping(json)) return { structValue: asStruct(json) };
  return json === null
    ? { nullValue: 0 }
    : { [`${typeof json === 'boolean' ? 'bool' : typeof json}Value`]: json };
}

function asStruct(json: Message): NonNullable<XdsNode['metadata']> {
  return {
    fields: Object.fromEntries(Object.entries(json).map(([key, value]) => [key, asValue(value)])),
  };
}

/** These only make something possible. A resource that would use it is refused in its own place. */
const IDLE_EXTENSIONS = [
  'bootstrap.internal_listener.InternalListener',
  'istio.workload.BootstrapExtension',
];

function checkExtensions(root: Part): void {
  for (const extension of root.parts('bootstrap_extensions')) {
    const config = extension.need('typed_config');
    if (!IDLE_EXTENSIONS.includes(config.type)) config.unsupported();
    extension.note(`the bootstrap extension ${extension.text('name')}`);
    extension.skip();
  }
}

function wildcardOf(config: Part | undefined, around: Surroundings): Source | undefined {
  if (config === undefined) return undefined;
  const source = sourceOf(config, around);
  checkSource(source, config);
  return source;
}

/** Throws a FieldError. */
export function bootstrapOf({ message: whole, placeOf }: Document): Bootstrap {
  const noted = new Map<string, Where>();
  const root = new Part(whole, [], (text, _level, at = []) => {
    if (!noted.has(text)) noted.set(text, () => describePlace(placeOf, at));
  });
  const fixed = root.part('static_resources');
  const all = (['secret', 'cluster', 'listener'] as const).flatMap((kind) =>
    (fixed?.raw<Message[]>(`${kind}s`) ?? []).flatMap((message, index) => ({
      kind,
      message: { name: `${kind}_${index}`, ...message },
      path: ['static_resources', `${kind}s`, index],
      locate: (field: FieldPath) => placeOf(['static_resources', `${kind}s`, index, ...field]),
    })),
  );
  // Envoy sends nothing to its local cluster, and only counts the zones of its endpoints.
  const local = root.part('cluster_manager')?.text('local_cluster_name');
  const resources = all.filter(
    ({ kind, message }) =>
      kind !== 'cluster' || message.name !== local || !('eds_cluster_config' in message),
  );
  const [node, admin, pushed] = [
    root.part('node'),
    root.part('admin'),
    root.part('dynamic_resources'),
  ];
  const around: Surroundings = {
    fixed: (wanted, name) =>
      resources.find(({ kind, message }) => kind === wanted && message.name === name)?.message,
    trusted: true,
  };
  const wildcards: Wildcards = {
    cluster: wildcardOf(pushed?.part('cds_config'), around),
    listener: wildcardOf(pushed?.part('lds_config'), around),
  };
  const [locality, metadata] = [node?.part('locality'), node?.raw<Message>('metadata')];
  const bootstrap = {
    message: whole,
    resources,
    node: {
      id: node?.text('id'),
      cluster: node?.text('cluster'),
      metadata: metadata && asStruct(metadata),
      locality: locality && {
        region: locality.text('region'),
        zone: locality.text('zone'),
        subZone: locality.text('sub_zone'),
      },
    },
    admin: admin?.has('address') ? addressOf(admin.need('address')) : undefined,
    control: pushed?.has('ads_config') ? serverOf(pushed.need('ads_config'), around) : undefined,
    wildcards,
  };
  if (admin?.has('allow_paths')) admin.refuse('allow_paths');
  admin?.skip();
  readRuntime(root, whole);
  checkExtensions(root);
  root
    .part('cluster_manager')
    ?.ignore('outlier_detection', 'load_stats_config', 'enable_deferred_cluster_creation');
  // Each DNS cluster reads it for itself, and its faults are the bootstrap's.
  resolverOf(root);
  root.ignore(
    'tracing',
    'deferred_stat_options',
    'stats_eviction_interval',
    'stats_flush_on_admin',
    'memory_allocator_manager',
    'stats_sinks',
    'stats_config',
    'stats_flush_interval',
    'watchdog',
    'watchdogs',
    'application_log_config',
    'flags_path',
  );
  root.finish();
  return { ...bootstrap, notes: [...noted.keys()], noted };
}

/** `envoy.yaml:3:5  admin.address` */
export function describePlace(placeOf: Document['placeOf'], field: FieldPath): string {
  return `${placeOf(field)}  ${describePath(field).slice(1)}`;
}

export function describeNotice(text: string, where?: Where): string {
  return `${where ? `${where()}: ` : ''}accepted, and without effect here: ${text}`;
}

/** Throws an error that names the place and the cause. */
export async function readBootstrap(path: string, overlay?: string): Promise<Bootstrap> {
  const text = await readText(path).catch((error) => {
    throw new Error(`${path}  cannot be read: ${messageOf(error)}`);
  });
  return parseBootstrap(text, path, overlay);
}

/** Gives a FieldError its place. */
function placed<T>(placeOf: Document['placeOf'], work: () => T): T {
  try {
    return work();
  } catch (error) {
    if (!(error instanceof FieldError)) throw error;
    throw new Error(`${describePlace(placeOf, error.field)}: ${error.message}`, { cause: error });
  }
}

/** Throws if the text is not one mapping of YAML. */
export function documentOf(text: string, path: string): Document {
  const file = new EnvoyFile(path, text);
  const json = file.read();
  if (!isMapping(json)) throw new Error(`${path}  is not an Envoy bootstrap file`);
  const [message, faults] = decodeJson({ ...json, '@type': 'envoy.config.bootstrap.v3.Bootstrap' });
  return { message, faults, placeOf: (field) => file.placeOf(field) };
}

function decode(text: string, path: string): Document {
  const document = documentOf(text, path);
  const [fault] = document.faults;
  if (fault === undefined) return document;
  throw new Error(`${describePlace(document.placeOf, fault.field)}: ${fault.message}`);
}

function withOverlay(base: Document, overlay: Document): Document {
  const has = (field: FieldPath): boolean =>
    field.reduce<unknown>((part, step) => (part as Message | undefined)?.[step], base.message) !==
    undefined;
  // Its first three steps name a resource, or an entry of another list.
  const placeOf = (field: FieldPath): string =>
    has(field.slice(0, 3)) ? base.placeOf(field) : OVERLAY;
  return { message: merged(base.message, overlay.message), faults: [], placeOf };
}

/** `overlay` is the text of --config-yaml. */
export function parseBootstrap(text: string, path: string, overlay?: string): Bootstrap {
  const base = decode(text, path);
  const document = overlay ? withOverlay(base, decode(overlay, OVERLAY)) : base;
  placed(document.placeOf, () => validate(document.message));
  return placed(document.placeOf, () => bootstrapOf(document));
}
