// Tells Envoy's command line from HAProxy's, and from our own.

const CONFIG_FLAG = /^--config-(path|yaml)(=|$)/;

/** It names a bootstrap. HAProxy's -c takes no value, and our own commands begin with a word. */
export function isEnvoyCommandLine(args: readonly string[]): boolean {
  if (!args.at(0)?.startsWith('-')) return false;
  return args.some(
    (arg, index) => CONFIG_FLAG.test(arg) || (arg === '-c' && /^[^-]/.test(args[index + 1] ?? '')),
  );
}
