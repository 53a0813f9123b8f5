// Stops a sender for as long as any of several reasons holds.
interface Sender {
  pause(): void;
  resume(): void;
}

export enum Stop {
  /** Its receiver's writes are piling up. */
  Blocked = 1,
  /** The stream has kept as much as it will. */
  Full = 2,
  /** Each hold of a filter adds this much. */
  Held = 4,
}

/** `reasons` is a sum of Stops. Returns the new sum. */
export function adjust(
  sender: Sender | null | undefined,
  reasons: number,
  reason: Stop,
  stops: boolean,
): number {
  const held = Math.max(reasons % Stop.Held, reasons + (stops ? Stop.Held : -Stop.Held));
  const next = reason === Stop.Held ? held : stops ? reasons | reason : reasons & ~reason;
  if (next !== 0) sender?.pause();
  else sender?.resume();
  return next;
}
