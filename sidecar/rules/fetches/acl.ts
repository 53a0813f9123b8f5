// The fetch that makes a sample of named ACLs.
import type { Fetch } from '../keyword.js';

const MAX_NAMES = 12;

export const aclFetch: Fetch = {
  names: ['acl'],
  args: 'name[,name...]',
  type: 'bool',
  summary: `All of these ACLs hold; \`!name\` must not. Up to ${MAX_NAMES}.`,
  compile(names, { acl }) {
    if (acl === undefined) throw new Error('there are no named ACLs here');
    if (names.length > MAX_NAMES) throw new Error(`acl takes at most ${MAX_NAMES} names`);
    const terms = names.map((name) => ({
      holds: acl(name.replace(/^!/, '')),
      wanted: !name.startsWith('!'),
    }));
    return (context) => {
      for (const { holds, wanted } of terms) {
        const answer = holds(context);
        if (context.wantsMore) return undefined;
        if (answer !== wanted) return false;
      }
      return true;
    };
  },
};
