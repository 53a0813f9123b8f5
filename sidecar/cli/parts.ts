// Adds the dialects and the extensions to the core. Whatever runs an engine or reads a file imports this first.
import { register } from '../extensions/extension.js';
import * as extensions from './extensions.js';

for (const extension of Object.values(extensions)) register(extension);
