// A command.
import type { Command } from 'commander';

export function registerIntercept(_program: Command): void {}
