// The admin port's POST routes, which set a server's state or weight.
import type { IncomingMessage } from 'node:http';
import type { ServerState } from '../../model/generated/types.js';
import { changeServer, findServer, Refusal } from '../../runtime/edits.js';
import type { Engine } from '../../runtime/engine.js';
import { HttpError, jsonPage, type Page } from './page.js';

const MAX_BODY = 4096;
const STATES: readonly ServerState[] = ['ready', 'drain', 'maint'];
const STATUSES: Record<Refusal['code'], number> = {
  INVALID_ARGUMENT: 400,
  NOT_FOUND: 404,
  ALREADY_EXISTS: 409,
  FAILED_PRECONDITION: 409,
};

type Field = 'state' | 'weight';

async function readJson(request: IncomingMessage): Promise<Record<string, unknown>> {
  // No form can send this type, and a script of another origin must first ask, in vain, for leave.
  if (!/^application\/json\s*(;|$)/i.test(request.headers['content-type'] ?? ''))
    throw new HttpError(415, 'send Content-Type: application/json');
  let body = Buffer.alloc(0);
  for await (const chunk of request.iterator({ destroyOnReturn: false })) {
    body = Buffer.concat([body, chunk]);
    if (body.length > MAX_BODY)
      throw new HttpError(413, `the body is over ${MAX_BODY} bytes`, { connection: 'close' });
  }
  try {
    return { ...JSON.parse(body.toString()) };
  } catch {
    throw new HttpError(400, 'the body is not JSON');
  }
}

function parseChange(field: Field, value: unknown): { state?: ServerState; weight?: number } {
  if (field === 'state') {
    const state = STATES.find((known) => known === value);
    if (state !== undefined) return { state };
    throw new HttpError(400, `"state" must be one of: ${STATES.join(', ')}`);
  }
  if (typeof value === 'number' && value >>> 0 === value) return { weight: value };
  throw new HttpError(400, '"weight" must be a whole number from 0 to 4294967295');
}

export async function setServer(
  engine: Engine,
  field: Field,
  request: IncomingMessage,
): Promise<Page> {
  const { server: name, [field]: value, ...others } = await readJson(request);
  const [unknown] = Object.keys(others);
  if (unknown !== undefined)
    throw new HttpError(400, `unknown field "${unknown}"; give "server" and "${field}"`);
  if (typeof name !== 'string' || !name.includes('/'))
    throw new HttpError(400, '"server" must have the form cluster/name');
  const change = parseChange(field, value);
  try {
    await changeServer(engine, name, (server) => {
      if (field === 'state') server.health?.overruleAgent('ready', 'changed on the admin port');
      return change;
    });
    const { state, status, settings } = findServer(engine, name);
    const from = request.socket.remoteAddress ?? 'a Unix socket';
    engine.diagnostics.info('admin', `${from} set the ${field} of ${name} to ${value}`);
    return jsonPage({ server: name, state, status, weight: settings.weight });
  } catch (error) {
    if (!(error instanceof Refusal)) throw error;
    const reason = error.code === 'NOT_FOUND' ? 'there is no such server' : error.message;
    throw new HttpError(STATUSES[error.code], `${name}: ${reason}`);
  }
}
