// The flags that stand for keywords of the `global` section.
import type { Line } from '../config/lines.js';

const KEYWORDS: Record<string, string> = {
  '-4': 'dns-accept-family ipv4',
  '-de': 'noepoll',
  '-dF': 'tune.disable-fast-forward',
  '-dG': 'nogetaddrinfo',
  '-dI': 'insecure-fork-wanted',
  '-dk': 'nokqueue',
  '-dp': 'nopoll',
  '-dS': 'nosplice',
  '-dT': 'noktls',
  '-dv': 'noevports',
  '-dV': 'ssl-server-verify none',
  '-dZ': 'tune.disable-zero-copy-forwarding',
  '-n': 'maxconn',
};

export const SETTING_FLAGS = Object.keys(KEYWORDS);

export function lineOfFlag(flag: string, takeValue: (flag: string) => string): Line {
  const words = KEYWORDS[flag].split(' ');
  if (flag === '-n') words.push(takeValue(flag));
  return { words, place: flag };
}
