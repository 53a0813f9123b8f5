// A command.
import type { Command } from 'commander';

export function registerWait(_program: Command): void {}
