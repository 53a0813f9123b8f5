import js from '@eslint/js';
import globals from 'globals';
import typescript from 'typescript-eslint';

/** The folders of sidecar/. A folder may import only from those after it. */
const layers = [
  'cli',
  'workers',
  'lua',
  'admin',
  'discovery',
  'config',
  'runtime',
  'filters',
  'telemetry',
  'stream',
  'upstream',
  'rules',
  'tables',
  'http',
  'net',
  'model',
  'base',
];

const statusPage = 'sidecar/admin/status/page/*.js';

/** Forbids static and dynamic imports of any path that `pattern` matches. */
function forbidImports(files, pattern, message) {
  const importing =
    ':matches(ImportDeclaration, ImportExpression, ExportNamedDeclaration, ExportAllDeclaration)';
  const selector = `${importing}[source.value=/${pattern.replaceAll('/', '\\u002F')}/]`;
  return { files: [files], rules: { 'no-restricted-syntax': ['error', { selector, message }] } };
}

export default typescript.config(
  { ignores: ['dist', '.cache', 'sidecar/model/generated'] },
  js.configs.recommended,
  { rules: { eqeqeq: 'error' } },
  { ignores: [statusPage], languageOptions: { globals: globals.node } },
  {
    files: [statusPage],
    languageOptions: { globals: globals.browser },
    rules: {
      'no-restricted-properties': [
        'error',
        ...['innerHTML', 'outerHTML', 'insertAdjacentHTML'].map((property) => ({
          property,
          message: 'Names and headers must stay text; build nodes with dom.js.',
        })),
      ],
    },
  },
  {
    files: ['**/*.ts'],
    extends: [typescript.configs.recommended],
    rules: {
      '@typescript-eslint/explicit-module-boundary-types': 'error',
      '@typescript-eslint/no-unused-vars': ['error', { argsIgnorePattern: '^_' }],
    },
  },
  // A keyword's compile step takes its types from the keyword's interface.
  {
    files: [
      'sidecar/rules/{fetches,converters,actions}/**',
      'sidecar/rules/{variables,captures,patterns/keywords}.ts',
    ],
    rules: { '@typescript-eslint/explicit-module-boundary-types': 'off' },
  },
  ...layers
    .slice(1)
    .map((layer, index) =>
      forbidImports(
        `sidecar/${layer}/**`,
        `^([.][.]/)+(${[...layers.slice(0, index + 1), 'control-stub'].join('|')})/`,
        `${layer}/ may import only from the layers below it; see docs/architecture.md.`,
      ),
    ),
  forbidImports(
    'control-stub/**',
    '/sidecar/(?!(base|model|config)/)',
    'The control stub shares only base/, the model and the file loader with the sidecar.',
  ),
);
