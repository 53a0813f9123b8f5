// The CLI's `show cache`.
import type { Commands } from './command.js';

export const cacheCommands: Commands = {};
