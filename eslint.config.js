import js from '@eslint/js';
import globals from 'globals';
import typescript from 'typescript-eslint';
import { layers } from './scripts/lint-layers.js';

const statusPage = 'sidecar/admin/status/page/*.js';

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
  {
    files: ['{sidecar,control-stub}/**/*.ts'],
    plugins: { pillion: { rules: { layers } } },
    rules: { 'pillion/layers': 'error' },
  },
);
