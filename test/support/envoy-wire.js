// Envoy's resources in their wire form, for control planes that a test plays itself.
import protobuf from 'protobufjs/light.js';
import { descriptor } from '#sidecar/model/generated/envoy.js';

const root = protobuf.Root.fromJSON(JSON.parse(descriptor));
const typeAt = (url) =>
  root.lookupType(url.slice(url.lastIndexOf('/') + 1).replace('udpa.type.v1', 'xds.type.v3'));

export const ENVOY_TYPES = {
  clusters: 'type.googleapis.com/envoy.config.cluster.v3.Cluster',
  endpoints: 'type.googleapis.com/envoy.config.endpoint.v3.ClusterLoadAssignment',
  listeners: 'type.googleapis.com/envoy.config.listener.v3.Listener',
  extensions: 'type.googleapis.com/envoy.config.core.v3.TypedExtensionConfig',
  secrets: 'type.googleapis.com/envoy.extensions.transport_sockets.tls.v3.Secret',
  routes: 'type.googleapis.com/envoy.config.route.v3.RouteConfiguration',
};

const mapValues = (object, convert) =>
  Object.fromEntries(Object.entries(object).map(([key, value]) => [key, convert(value)]));

function valueOf(json) {
  if (Array.isArray(json)) return { listValue: { values: json.map(valueOf) } };
  if (typeof json === 'object') return { structValue: { fields: mapValues(json, valueOf) } };
  return { [typeof json === 'boolean' ? 'boolValue' : `${typeof json}Value`]: json };
}

function durationOf(text) {
  const seconds = parseInt(text);
  return { seconds, nanos: Math.round((parseFloat(text) - seconds) * 1e9) };
}

function plain(type, json) {
  if (type instanceof protobuf.Enum) return type.values[json];
  if (type === null) return json;
  if (type.fullName === '.google.protobuf.Struct') return valueOf(json).structValue;
  if (type.fullName === '.google.protobuf.Duration') return durationOf(json);
  if (/^\.google\.protobuf\.\w+Value$/.test(type.fullName)) return { value: json };
  if (type.fullName === '.google.protobuf.Any') {
    const { '@type': url, ...fields } = json;
    return { type_url: url, value: encodeEnvoy(url, fields) };
  }
  const entries = Object.entries(json).map(([key, value]) => {
    const { resolvedType, repeated, map } = type.fields[key].resolve();
    const convert = (one) => plain(resolvedType, one);
    if (map) return [key, mapValues(value, convert)];
    return [key, repeated ? value.map(convert) : convert(value)];
  });
  return Object.fromEntries(entries);
}

/** From the JSON form. */
export function encodeEnvoy(url, json) {
  const type = typeAt(url);
  return type.encode(plain(type, json)).finish();
}
