// An ESLint rule: imports run down the layers, be they values, types or lazy loads.
import { dirname, relative, resolve, sep } from 'node:path';
import { fileURLToPath } from 'node:url';

const ROOT = fileURLToPath(new URL('..', import.meta.url));

/** The folders of sidecar/, from the top. Those on one row do not import each other. */
const LAYERS = [
  ['cli'],
  ['extensions'],
  ['haproxy', 'envoy'],
  ['process'],
  ['workers'],
  ['admin'],
  ['discovery'],
  ['state'],
  ['config'],
  ['runtime'],
  ['filters'],
  ['telemetry'],
  ['stream'],
  ['upstream'],
  ['rules'],
  ['tables'],
  ['http'],
  ['net'],
  ['model'],
  ['base'],
];
const SHARED_WITH_STUB = ['config', 'model', 'base'];
const EXTENSION_LIST = 'sidecar/cli/extensions.ts';

const stepsTo = (file) => relative(ROOT, file).split(sep);
const depthOf = (folder) => LAYERS.findIndex((row) => row.includes(folder));
const extensionOf = (steps) => (steps[1] === 'extensions' && steps.length > 3 ? steps[2] : null);

/** Why the one file may not import the other, or null if it may. */
function objection(from, to) {
  if (from[0] === 'control-stub') {
    if (to[0] !== 'sidecar' || SHARED_WITH_STUB.includes(to[1])) return null;
    return 'The control stub shares only base/, the model and the file loader with the sidecar.';
  }
  if (to[0] === 'control-stub') return from[1] === 'cli' ? null : 'Only cli/ starts the stub.';
  if (to[0] !== 'sidecar') return null;
  if (depthOf(from[1]) < 0) return `${from[1]}/ has no place among the layers.`;
  const extension = extensionOf(to);
  if (extension !== null && extension !== extensionOf(from) && from.join('/') !== EXTENSION_LIST)
    return `Only ${EXTENSION_LIST} may name the extension ${extension}.`;
  if (from[1] === to[1] || depthOf(from[1]) < depthOf(to[1])) return null;
  return `${from[1]}/ may not import from ${to[1]}/; see docs/architecture.md.`;
}

export const layers = {
  meta: { type: 'problem', schema: [] },
  create({ filename, report }) {
    const check = (node) => {
      const { value } = node.source ?? {};
      if (typeof value !== 'string' || !/^(\.|#sidecar\/)/.test(value)) return;
      const path = resolve(dirname(filename), value.replace(/^#/, ROOT));
      const message = objection(stepsTo(filename), stepsTo(path));
      if (message !== null) report({ node, message });
    };
    return {
      ImportDeclaration: check,
      ImportExpression: check,
      TSImportType: check,
      ExportNamedDeclaration: check,
      ExportAllDeclaration: check,
    };
  },
};
