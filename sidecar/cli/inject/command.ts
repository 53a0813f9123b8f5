// A command.
import type { Command } from 'commander';

export function registerInject(_program: Command): void {}
