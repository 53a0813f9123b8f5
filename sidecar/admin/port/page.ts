// What a route of the admin port answers.

export interface Page {
  status?: number;
  type?: string;
  headers?: Record<string, string>;
  body: string;
}

/** Thrown to answer with this status, and the message as plain text. */
export class HttpError extends Error {
  constructor(
    readonly status: number,
    message: string,
    readonly headers?: Record<string, string>,
  ) {
    super(message);
  }
}

export function jsonPage(value: object, indent = 2): Page {
  return { type: 'application/json', body: `${JSON.stringify(value, null, indent)}\n` };
}
