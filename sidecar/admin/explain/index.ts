// Explains a request.
import type { Engine } from '../../runtime/engine.js';
import type { Explanation, Question } from './report.js';

export type { Explanation, Question } from './report.js';

/** Rejects with an error that says what is wrong with the question. */
export async function explain(_engine: Engine, _question: Question): Promise<Explanation> {
  throw new Error('no listener takes this URL');
}
