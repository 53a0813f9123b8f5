// Where extensions add to HAProxy's dialect. Each part is loaded with haproxy.cfg's reader, or with the CLI.
import type { Engine } from '../runtime/engine.js';
import type { Commands } from './cli/command.js';
import type { Feature } from './config/features/feature.js';

export const ADDED_FEATURES: (() => Feature)[] = [];
export const ADDED_COMMANDS: (() => Commands)[] = [];
export const ADDED_LIVE_COMMANDS: ((engine: Engine) => Commands)[] = [];
export const ADDED_BUILD_FEATURES: Record<string, () => boolean> = {};
