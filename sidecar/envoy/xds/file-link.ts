// Follows the file of a config source.
import { messageOf } from '../../base/diagnostics.js';
import { watchFiles, type Watcher } from '../../config/watch.js';
import { readResourceFile } from '../config/documents.js';
import type { FileProvider } from '../config/sources.js';
import type { Interest } from './feed.js';
import type { Link, LinkContext } from './links.js';

export class FileLink implements Link {
  /** Resolves once what the file first had is in force, or refused. */
  readonly firstRead: Promise<void>;
  private watcher: Watcher | null = null;
  private closed = false;

  constructor(
    private readonly file: FileProvider,
    private readonly interest: Interest,
    private readonly context: LinkContext,
  ) {
    this.firstRead = this.start();
  }

  close(): void {
    this.closed = true;
    this.watcher?.close();
  }

  private async start(): Promise<void> {
    this.watcher = await watchFiles([this.file.path], () => this.read());
    if (this.closed) this.watcher.close();
    else await this.read();
  }

  private async read(): Promise<void> {
    const { file, interest, context } = this;
    const { kind } = interest.feed;
    try {
      const problem = await interest.receiveText((only) =>
        readResourceFile(file, kind, only, () => context.readFile(file)),
      );
      if (problem === '') context.diagnostics.info('xds', `${file.path} has been read`);
    } catch (error) {
      context.diagnostics.warn('xds', `${file.path} is not applied: ${messageOf(error)}`);
    }
  }
}
