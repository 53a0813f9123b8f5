// Reads the map and ACL files that rules name into pattern sets.
import { existsSync } from 'node:fs';
import { messageOf } from '../../base/diagnostics.js';
import { readTextSync } from '../../base/text.js';
import type { PatternSet } from '../../model/generated/types.js';
import type { Resource } from '../../model/resource.js';
import { needsOf } from '../../runtime/validate.js';
import { resolvePath } from './global/paths.js';
import type { Whole } from './proxy.js';
import { reporting } from './rule-reports.js';

export function parsePatterns(text: string, asMap: boolean): PatternSet {
  const lines = text
    .split('\n')
    // A sharp after a space starts a pattern, and no comment.
    .filter((line) => !line.startsWith('#'))
    .map((line) => line.replace(/^[ \t]+/, ''))
    .filter((line) => line !== '');
  if (lines.length === 0) return {};
  if (!asMap) return { patterns: lines };
  const entries = lines.map((line) => {
    const [key] = line.split(/[ \t]/, 1);
    const value = line.slice(key.length).trim();
    return value === '' ? { key } : { key, value };
  });
  return { entries };
}

interface Use {
  readonly place: string;
  readonly asMap: boolean;
  readonly optional: boolean;
}

/** A `virt@` set has no file. */
function read(name: string, { place, optional }: Use, { global }: Whole): string {
  const file = resolvePath(global, name, place);
  if (name.startsWith('virt@') || (optional && !existsSync(file))) return '';
  return readTextSync(file);
}

export function patternSetsOf(resources: readonly Resource[], whole: Whole): Resource[] {
  const uses = new Map<string, Use>();
  for (const resource of resources) {
    for (const { kind, name, field, asMap, optional } of needsOf(
      reporting(resource, resources, whole),
    )) {
      if (kind !== 'patternSet') continue;
      const known = uses.get(name);
      uses.set(name, {
        place: known?.place ?? resource.locate?.(field) ?? '',
        asMap: asMap === true || known?.asMap === true,
        optional: optional === true && known?.optional !== false,
      });
    }
  }
  return [...uses].flatMap(([name, use]): Resource[] => {
    const { place, asMap } = use;
    try {
      return [
        {
          kind: 'patternSet',
          name,
          spec: { name, ...parsePatterns(read(name, use, whole), asMap) },
          locate: () => place,
        },
      ];
    } catch (error) {
      whole.problems.push(`${place}  ${name} cannot be read: ${messageOf(error)}`);
      return [];
    }
  });
}
