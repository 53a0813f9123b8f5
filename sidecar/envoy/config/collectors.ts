// What Envoy's logs and tracers have in common: their collectors, formats and custom tags.
import type { Collector, FormattedAttribute, NamedText } from '../../model/generated/types.js';
import { FieldError } from '../../model/resource.js';
import { replaceUnsupported } from '../telemetry/format.js';
import { remembered } from '../telemetry/remembered.js';
import { grpcTargetOf } from './grpc-service.js';
import type { Part } from './part.js';
import { nameOf, optional, type Site } from './site.js';

/** The sidecar's own settings, which may hold its credentials. */
const PRIVATE_VARIABLE = /^(PILLION_|OTEL_EXPORTER_)/;

interface Node {
  readonly id?: string;
  readonly cluster?: string;
  readonly locality?: { readonly zone?: string };
}

export function nodeOf({ bootstrap }: Site): Node {
  return (bootstrap?.node as Node | undefined) ?? {};
}

function variable(name: string): string | undefined {
  return PRIVATE_VARIABLE.test(name) ? undefined : process.env[name];
}

export function fixed(name: string, text: string): FormattedAttribute {
  return { name, format: text.replaceAll('%', '%%') };
}

const mend = remembered((format: string) => {
  const problems: string[] = [];
  const text = replaceUnsupported(format, (problem, name, argument) => {
    if (name === 'ENVIRONMENT') return variable(argument) ?? '-';
    problems.push(problem);
    return '-';
  });
  return { text, problems };
});

/** Telemetry changes no traffic, so an operator that we lack becomes "-", with a notice. */
export function usableFormat(format: string, owner: Part): string {
  const { text, problems } = mend(format);
  for (const problem of problems) noteAt(owner, problem);
  return text;
}

/** Indexes and the resource, as in "listener a", are left out, so that a mesh's many chains give one warning. */
export function noteAt(part: Part, text: string): void {
  const fields = part.path.filter((step) => typeof step === 'string' && !step.includes(' '));
  part.note(`${fields.join('.')} (${text})`, 'warn');
}

function headerOf(header: Part): NamedText {
  return { name: header.text('key'), value: header.text('value') ?? header.text('raw_value') };
}

export function grpcCollector(service: Part | undefined, site: Site): Collector | undefined {
  if (service === undefined) return undefined;
  try {
    const { cluster, authority, headers } = grpcTargetOf(service, site);
    service.part('google_grpc')?.finish();
    return {
      cluster,
      authority,
      headers: optional([...headers]),
      timeout: service.number('timeout'),
    };
  } catch (error) {
    if (!(error instanceof FieldError)) throw error;
    // Telemetry changes no traffic, so a collector that cannot be reached does not stop the listener.
    noteAt(service, `${error.field.at(-1)} ${error.message}`);
    service.skip();
    return undefined;
  }
}

export function httpCollector(service: Part | undefined): Collector | undefined {
  const target = service?.part('http_uri');
  if (service === undefined || target === undefined) return undefined;
  const [, authority, path] = /^(?:\w+:\/\/)?([^/]*)(.*)$/.exec(target.text('uri') ?? '') ?? [];
  const headers = service.parts('request_headers_to_add').map((one) => one.need('header'));
  return {
    cluster: nameOf(target.text('cluster') ?? ''),
    protocol: 'http',
    authority: authority || undefined,
    path: path || '/',
    headers: optional(headers.map(headerOf)),
    timeout: target.number('timeout'),
  };
}

function environmentResource(): [string, string][] {
  const pairs = (variable('OTEL_RESOURCE_ATTRIBUTES') ?? '').split(',');
  return pairs.flatMap((pair) => {
    const [, name, value] = /^([^=]+)=(.*)$/.exec(pair) ?? [];
    return name === undefined ? [] : [[name.trim(), value.trim()]];
  });
}

function detected(detector: Part): [string, string][] {
  const config = detector.part('typed_config');
  if (config?.type.endsWith('.EnvironmentResourceDetectorConfig')) return environmentResource();
  if (config?.type.endsWith('.StaticConfigResourceDetectorConfig'))
    return Object.entries(config.raw<Record<string, string>>('attributes') ?? {});
  noteAt(detector, `the detector ${detector.text('name')}`);
  return [];
}

/** What the detectors find goes before `given`. */
export function resourceOf(config: Part, given: [string, string][]): NamedText[] {
  const all = new Map([...given, ...config.parts('resource_detectors').flatMap(detected)]);
  return [...all].map(([name, value]) => ({ name, value: value || undefined }));
}

function metadataTag(name: string, metadata: Part): FormattedAttribute {
  const otherwise = metadata.text('default_value');
  const key = metadata.part('metadata_key');
  if (key === undefined || metadata.part('kind')?.has('request') !== true) {
    noteAt(metadata, "metadata other than a request's");
    return fixed(name, otherwise ?? '');
  }
  const path = [key, ...key.parts('path')].map((step) => step.text('key'));
  const format = usableFormat(`%DYNAMIC_METADATA(${path.join(':')})%`, metadata);
  return { name, format, otherwise };
}

function tagOf(tag: Part): FormattedAttribute {
  const name = tag.text('tag') ?? '';
  const header = tag.part('request_header');
  if (header !== undefined) {
    const format = usableFormat(`%REQ(${header.text('name') ?? ''})%`, tag);
    return { name, format, otherwise: header.text('default_value') };
  }
  const environment = tag.part('environment');
  if (environment !== undefined) {
    const value = variable(environment.text('name') ?? '');
    return fixed(name, value ?? environment.text('default_value') ?? '');
  }
  if (tag.has('metadata')) return metadataTag(name, tag.need('metadata'));
  if (tag.has('value')) return { name, format: usableFormat(tag.text('value') ?? '', tag) };
  return fixed(name, tag.part('literal')?.text('value') ?? '');
}

export function customTagsOf(owner: Part): FormattedAttribute[] {
  return owner
    .parts('custom_tags')
    .map(tagOf)
    .filter(({ name, format }) => name !== '' && format !== '');
}
