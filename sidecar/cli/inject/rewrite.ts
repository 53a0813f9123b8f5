// Takes a stream of Kubernetes documents through the plan. One that needs no change keeps its bytes.
import { Composer, CST, isNode, LineCounter, Parser, type Document } from 'yaml';
import { messageOf } from '../../base/diagnostics.js';
import { applyEdits } from './edit.js';
import { Field, Refusal, type Path } from './field.js';
import type { InjectOptions } from './options.js';
import { plan, type ListEdit } from './plan.js';
import { workloadsIn } from './workloads.js';

export interface Rewritten {
  readonly text: string;
  /** What became of each workload. */
  readonly notices: string[];
}

function formatPath(path: Path): string {
  const steps = path.map((key) => (typeof key === 'number' ? `[${key}]` : `.${key}`));
  return steps.join('').replace(/^\./, '');
}

/** Where the value is, or else the nearest one that holds it. */
function offsetOf(document: Document.Parsed, path: Path): number {
  for (let length = path.length; length >= 0; length--) {
    const node = document.getIn(path.slice(0, length), true);
    if (isNode(node) && node.range) return node.range[0];
  }
  return document.range[0];
}

/** Throws every problem at once, so that nothing half done reaches kubectl. */
export function rewrite(source: string, file: string, options: InjectOptions): Rewritten {
  const lines = new LineCounter();
  const tokens = [...new Parser(lines.addNewLine).parse(source)];
  const documents = [...new Composer({ merge: true }).compose(tokens, true, source.length)];
  const placeOf = (offset: number): string => {
    const { line, col } = lines.linePos(offset);
    return `${file}:${line}:${col}`;
  };
  const problems = documents.flatMap(({ errors }) =>
    errors.slice(0, 1).map(({ pos, message }) => `${placeOf(pos[0])}  ${message}`),
  );
  if (problems.length > 0) throw new Error(problems.join('\n'));

  const notices: string[] = [];
  const rewriteDocument = (text: string, document: Document.Parsed): string => {
    const report = (error: unknown, workload?: string): void => {
      const path = error instanceof Refusal ? error.path : [];
      const subject = [workload, formatPath(path)].filter(Boolean).join(' ') || 'the document';
      problems.push(`${placeOf(offsetOf(document, path))}  ${subject}: ${messageOf(error)}`);
    };
    try {
      const edits: ListEdit[] = [];
      for (const workload of workloadsIn(new Field(document.toJS()))) {
        try {
          const planned = plan(workload, options);
          notices.push(`${workload.name}: ${planned.outcome}`);
          edits.push(...planned.edits);
        } catch (error) {
          report(error, workload.name);
        }
      }
      return edits.length > 0 ? applyEdits(text, edits) : text;
    } catch (error) {
      report(error);
      return text;
    }
  };
  let next = 0;
  const pieces = tokens.map((token) =>
    token.type === 'document'
      ? rewriteDocument(CST.stringify(token), documents[next++])
      : CST.stringify(token),
  );
  if (problems.length > 0) throw new Error(problems.join('\n'));
  if (notices.length === 0) notices.push(`${file} has no workload`);
  return { text: pieces.join(''), notices };
}
