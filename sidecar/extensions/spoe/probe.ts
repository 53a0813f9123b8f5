// The health check of an agent: it must answer a hello. The descriptions are HAProxy's, which log parsers match on.
import { connect, expect, send, WAIT, type Outcome, type Step } from '../../upstream/checks/run.js';
import {
  FrameReader,
  helloFrame,
  readHello,
  SpopError,
  Status,
  USUAL_FRAME_SIZE,
} from './spop/frames.js';

function judgeSpop(bytes: Buffer): Outcome {
  try {
    const [frame] = new FrameReader(USUAL_FRAME_SIZE).read(bytes);
    if (frame === undefined) return WAIT;
    readHello(frame, USUAL_FRAME_SIZE);
    return { status: 'L7OK', description: 'SPOA server is ok' };
  } catch (error) {
    const isOld = error instanceof SpopError && error.status === Status.BadVersion;
    const description = isOld ? 'unsupported version' : 'invalid frame received';
    return { status: 'L7RSP', description };
  }
}

export function spopSteps(): Step[] {
  return [connect(), send(helloFrame(USUAL_FRAME_SIZE, false)), expect(judgeSpop)];
}
