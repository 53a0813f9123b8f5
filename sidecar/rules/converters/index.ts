// Every converter that needs nothing but its input and variables.
import type { Converter } from '../keyword.js';
import { encodingConverters } from './encoding.js';
import { numberConverters } from './numbers.js';
import { structuredConverters } from './structured.js';
import { textConverters } from './text.js';

export const allConverters: Converter[] = [
  ...textConverters,
  ...encodingConverters,
  ...structuredConverters,
  ...numberConverters,
];
