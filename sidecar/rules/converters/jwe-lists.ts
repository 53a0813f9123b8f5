// Which algorithms an encrypted token may use.
import type { Settings } from '../../model/generated/types.js';
import { FieldError } from '../../model/resource.js';

export interface JweLists {
  readonly algorithms: ReadonlySet<string>;
  readonly encryptions: ReadonlySet<string>;
}

const SIZES = [128, 192, 256];
const USUAL_ALGORITHMS = [
  'dir',
  'RSA-OAEP',
  'RSA-OAEP-256',
  'ECDH-ES',
  ...SIZES.flatMap((bits) => [`A${bits}KW`, `A${bits}GCMKW`, `ECDH-ES+A${bits}KW`]),
];
const ENCRYPTIONS = SIZES.flatMap((bits) => [`A${bits}GCM`, `A${bits}CBC-HS${bits * 2}`]);

function allowed(field: string, items: readonly string[], known: readonly string[]): Set<string> {
  const names = new Set<string>();
  for (const item of items) {
    const name = item.replace(/^!/, '');
    if (name !== 'ALL' && !known.includes(name))
      throw new FieldError([field], `"${name}" is not ALL, nor one of ${known.join(', ')}`);
    for (const one of name === 'ALL' ? known : [name]) {
      if (name === item) names.add(one);
      else names.delete(one);
    }
  }
  return names;
}

/** RFC 8725 advises against RSA1_5, so that is only there if it is asked for. */
export function jweLists(settings: Settings): JweLists {
  const { jweAlgorithms = USUAL_ALGORITHMS, jweEncryptions = ENCRYPTIONS } = settings;
  return {
    algorithms: allowed('jweAlgorithms', jweAlgorithms, [...USUAL_ALGORITHMS, 'RSA1_5']),
    encryptions: allowed('jweEncryptions', jweEncryptions, ENCRYPTIONS),
  };
}
