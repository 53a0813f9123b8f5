// Reads a discovery response that is text: a file of a config source, or the answer of a REST service.
import { messageOf } from '../../base/diagnostics.js';
import { decodeText, readBytes } from '../../base/text.js';
import { isMapping } from '../../model/json.js';
import { FieldError, type FieldPath } from '../../model/resource.js';
import { MESSAGES } from '../xds/types.js';
import { describePath } from './field-path.js';
import { EnvoyFile } from './file.js';
import { anyFromJson, type Message } from './schema.js';
import type { EnvoyKind } from './site.js';
import type { FileProvider } from './sources.js';

const RESPONSE = 'envoy.service.discovery.v3.DiscoveryResponse';
const WRAPPER = 'envoy.service.discovery.v3.Resource';

export interface DocumentEntry {
  readonly name: string;
  readonly message: Message;
  /** Only in a file that is trusted. */
  readonly locate?: (field: FieldPath) => string;
}

export interface ResourceDocument {
  readonly version: string;
  readonly entries: readonly DocumentEntry[];
}

/** It has no text yet, as when it is made before whatever writes it runs. */
export class EmptyFileError extends Error {}

export function nameIn(message: Message): string {
  return String(message.name ?? message.cluster_name ?? '');
}

/** Throws a FieldError. As in Envoy, a response to a request for one name can have only that resource. */
export function documentOf(
  json: unknown,
  kind: EnvoyKind,
  only: string | null,
  placeOf?: (field: FieldPath) => string,
): ResourceDocument {
  if (!isMapping(json)) throw new FieldError([], 'must be a mapping with "resources"');
  const response = anyFromJson({ ...json, '@type': RESPONSE });
  const wantedType = `envoy.${MESSAGES[kind]}`;
  const entries = ((response.resources ?? []) as Message[]).map((given, index) => {
    const isWrapped = given['@type'] === WRAPPER;
    const path = isWrapped ? ['resources', index, 'resource'] : ['resources', index];
    const message = (isWrapped ? (given.resource ?? {}) : given) as Message;
    if (message['@type'] !== wantedType)
      throw new FieldError(path, `its "@type" must be type.googleapis.com/${wantedType}`);
    const name = nameIn(message);
    if (only !== null && (name !== only || index > 0))
      throw new FieldError(path, `only one resource can be here, with the name "${only}"`);
    const locate = placeOf && ((field: FieldPath) => placeOf([...path, ...field]));
    return { name, message, locate };
  });
  return { version: String(response.version_info ?? ''), entries };
}

export function describeFault(error: unknown): string {
  const field = error instanceof FieldError ? describePath(error.field).slice(1) : '';
  return field === '' ? messageOf(error) : `${field}: ${messageOf(error)}`;
}

/** Throws an error that names the place and the cause. */
export function readResourceFile(
  { path, trusted }: FileProvider,
  kind: EnvoyKind,
  only: string | null,
  read: (path: string) => Buffer = readBytes,
): ResourceDocument {
  let file: EnvoyFile;
  try {
    file = new EnvoyFile(path, decodeText(read(path)));
  } catch (error) {
    throw new Error(`${path}  cannot be read: ${messageOf(error)}`, { cause: error });
  }
  const json = file.read() ?? null;
  if (json === null) throw new EmptyFileError(`${path}  is empty`);
  const placeOf = (field: FieldPath): string => file.placeOf(field);
  try {
    return documentOf(json, kind, only, trusted ? placeOf : undefined);
  } catch (error) {
    const place = placeOf(error instanceof FieldError ? error.field : []);
    throw new Error(`${place}  ${describeFault(error)}`, { cause: error });
  }
}
