// The page at /listeners, and where Envoy's listeners accept.
import { jsonPage, type Page } from '../../admin/port/page.js';
import type { Call } from '../../admin/port/routes.js';
import { formatAddress } from '../../net/address.js';
import type { Engine } from '../../runtime/engine.js';
import { addressOf, nameOf } from '../config/site.js';
import type { Held } from '../config/translator.js';
import { addressJson, addressText } from './addresses.js';
import { choiceOf } from './query.js';
import type { StandIn } from './stand-in.js';
import { partOf } from './upstreams.js';

export function isServing(engine: Engine, { name }: Held): boolean {
  return engine.listeners.serving.has(nameOf(name));
}

/** With the ports that the kernel chose. */
export function addressesOf(engine: Engine, { name, message }: Held): string[] {
  const listener = partOf(message);
  const bound = engine.listeners.addresses(nameOf(name));
  return [listener, ...listener.parts('additional_addresses')].map((one, index) => {
    const given = addressOf(one.need('address'));
    const local = bound.at(index);
    return given.endsWith(':0') && local?.port ? formatAddress(local) : given;
  });
}

export function listenersPage(standIn: StandIn, { sidecar: { engine }, query }: Call): Page {
  const listeners = [...standIn.resources('listener')]
    .filter((listener) => isServing(engine, listener))
    .map((listener) => ({ name: listener.name, addresses: addressesOf(engine, listener) }));
  if (choiceOf(query, 'format', ['text', 'json']) === 'text') {
    const lines = listeners.flatMap(({ name, addresses }) =>
      addresses.map((address) => `${name}::${addressText(address)}\n`),
    );
    return { body: lines.join('') };
  }
  const statuses = listeners.map(({ name, addresses: [first, ...others] }) => ({
    name,
    local_address: addressJson(first),
    additional_local_addresses: others.length > 0 ? others.map(addressJson) : undefined,
  }));
  return jsonPage({ listener_statuses: statuses }, 1);
}
