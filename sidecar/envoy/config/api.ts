// The descriptions of Envoy's and Istio's messages. There are over a thousand, so each is built at its first use.
import protobuf from 'protobufjs/light.js';
import { types } from '../../model/generated/envoy-types.js';

/** A package's words are in lower case, so the outermost type is the first word that is not. */
const NAME = /^(?<scope>[a-z][a-z0-9_.]*)\.(?<outermost>[A-Z]\w*)(?<inner>[\w.]*)$/;

const root = new protobuf.Root();
const built = new Map<string, protobuf.ReflectionObject | null>();

function build(scope: string, name: string): protobuf.ReflectionObject | null {
  const heading = `\n.${scope}.${name} `;
  const at = types.indexOf(heading);
  if (at < 0) return null;
  const json = JSON.parse(types.slice(at + heading.length, types.indexOf('\n', at + 1)));
  const namespace = root.define(scope);
  const item = namespace.addJSON({ [name]: json }).get(name);
  built.set(`${scope}.${name}`, item);
  return item;
}

/** The message or enum of this full name. Its fields must go through `resolved` before they are used. */
export function findType(name: string): protobuf.ReflectionObject | null {
  const known = built.get(name);
  if (known !== undefined) return known;
  const parts = NAME.exec(name)?.groups;
  if (parts === undefined) return null;
  const { scope, outermost, inner } = parts;
  const item = built.get(`${scope}.${outermost}`) ?? build(scope, outermost);
  return item === null || inner === '' ? item : root.lookup(`.${name}`);
}

/** The field's own `resolve` would want the types of all the fields beside it, and theirs in turn. */
export function resolved(field: protobuf.Field): protobuf.Field {
  if (field.resolvedType !== null || field.type in protobuf.types.basic) return field;
  // The well-known types name each other without their package.
  const name = field.type.startsWith('.') ? field.type.slice(1) : `google.protobuf.${field.type}`;
  field.resolvedType = findType(name) as protobuf.Type | protobuf.Enum;
  return field;
}
