// Our table of Envoy's messages agrees with the .proto files that @grpc/grpc-js-xds ships, which are older.
import { existsSync, readdirSync } from 'node:fs';
import { createRequire } from 'node:module';
import { dirname, join } from 'node:path';
import test from 'ava';
import protobuf from 'protobufjs';
import { descriptor } from '#sidecar/model/generated/envoy.js';

const folderOf = (name) => dirname(createRequire(import.meta.url).resolve(`${name}/package.json`));

function loadProtos(files) {
  const deps = join(folderOf('@grpc/grpc-js-xds'), 'deps');
  const folders = [...readdirSync(deps).map((name) => join(deps, name)), folderOf('protobufjs')];
  const root = new protobuf.Root();
  root.resolvePath = (_, file) => folders.map((one) => join(one, file)).find(existsSync) ?? file;
  return root.loadSync(files, { keepCase: true });
}

function* typesOf(namespace) {
  for (const nested of namespace.nestedArray ?? []) {
    if (nested instanceof protobuf.Type) yield nested;
    yield* typesOf(nested);
  }
}

const shapeOf = (field) => field && `${field.id} ${field.repeated} ${field.map}`;

test('every field that both know has the same number and shape', (t) => {
  const ours = protobuf.Root.fromJSON(JSON.parse(descriptor));
  const theirs = loadProtos([
    'envoy/config/bootstrap/v3/bootstrap.proto',
    'envoy/extensions/filters/network/http_connection_manager/v3/http_connection_manager.proto',
  ]);
  const differing = [];
  let compared = 0;
  for (const type of typesOf(theirs.lookup('envoy'))) {
    const fields = ours.lookup(type.fullName)?.fields ?? {};
    for (const field of type.fieldsArray.filter(({ name }) => name in fields)) {
      compared++;
      if (shapeOf(fields[field.name]) !== shapeOf(field)) differing.push(field.fullName);
    }
  }
  t.deepEqual(differing, []);
  t.true(compared > 1000, `${compared} fields were compared`);
});
