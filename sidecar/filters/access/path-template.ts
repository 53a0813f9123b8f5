// Compiles path templates, such as "/users/*/files/**".
import { Regex } from '../../base/regex.js';
import type { TextTest } from '../fields.js';

/** What RFC 3986 allows in a segment. */
const SEGMENT_CHARACTERS = "a-zA-Z0-9._~%!$&'()*+,;=:@\\-";
/** "{name}" stands for "*", and "{name=PATTERN}" for its pattern. */
const VARIABLE = /\{[a-zA-Z]\w*(?:=([^{}]+))?\}/g;
const TEMPLATE = RegExp(`^/[/${SEGMENT_CHARACTERS}]*$`);

/** With `generous`, a wildcard also takes characters that a path should not have. */
export function compileTemplate(template: string, generous: boolean): TextTest {
  const plain = template.replace(VARIABLE, (_, pattern?: string) => pattern ?? '*');
  if (!TEMPLATE.test(plain) || plain.includes('***'))
    throw new Error(`"${template}" is not a template like /users/*/files/**`);
  if (/\*\*.*\*/.test(plain)) throw new Error(`"${template}" can have no wildcard after its "**"`);
  const oneSegment = generous ? '[^/]+' : `[${SEGMENT_CHARACTERS}]+`;
  const anySegments = generous ? '.*' : `[/${SEGMENT_CHARACTERS}]*`;
  const source = plain.replace(/\*\*|[*$()+.]/g, (found) => {
    if (found === '**') return anySegments;
    return found === '*' ? oneSegment : `\\${found}`;
  });
  const regex = new Regex(source, false);
  return (path) => regex.matchesWhole(path);
}
