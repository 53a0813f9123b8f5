// Adds the dialects and the extensions to the core. Whatever runs an engine or reads a file imports this first.
import { envoy } from '../envoy/index.js';
import { register, type Extension } from '../extensions/extension.js';
import { haproxy } from '../haproxy/index.js';
import { registerDialect } from '../process/dialect.js';
import * as extensions from './extensions.js';

for (const dialect of [haproxy, envoy]) registerDialect(dialect);
for (const extension of Object.values<Extension>(extensions)) register(extension);
