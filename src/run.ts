/** Runs a pipeline inside a program of your own. */

import { join } from 'node:path'
import type { Logger } from 'pino'
import type { Registry } from 'prom-client'
import type { Summary } from './api/types.js'
import { Fatal, Invalid, messageOf, Outage, type Problem } from './common/errors.js'
import { SettingsSource } from './common/settings/source.js'
import { loadPlan } from './config/compile/compile.js'
import { withRange } from './config/plan/backfill.js'
import type { PipelineSettings } from './config/schema.js'
import { YamlFile } from './config/yaml-file.js'
import { createLogger } from './service/observability/log.js'
import { startPlan } from './service/run/start.js'

export type { PipelineSettings, Problem, Summary }

export interface StartOptions {
  /** Default: JSON on standard error. */
  logger?: Logger
  /** Serves metrics, probes and the status page. Default: only if a settings object has `http.port`. */
  http?: boolean
  /** Stops the run on SIGINT or SIGTERM. Default: no signal is handled. */
  signals?: boolean
  /** Stops the run when it aborts. */
  signal?: AbortSignal
  /** What the paths in a settings object are relative to. Default: the working directory. */
  directory?: string
  /** The variables for a pipeline file's `${NAME}`. Default: the process's. */
  env?: Record<string, string | undefined>
  /** Makes the run a backfill from this ISO time. */
  from?: string
  /** Makes the run a backfill up to this ISO time. */
  to?: string
}

export interface Running {
  /** Resolves when the run has ended, and rejects with a MillraceError if it fails. */
  done: Promise<Summary>
  /** Commits the finished work, and ends the run. Returns `done`. */
  stop(): Promise<Summary>
  /** This pipeline's metrics, and no others. */
  registry: Registry
}

/** Why a pipeline could not start or go on. */
export class MillraceError extends Error {
  override readonly name = 'MillraceError'
  /** `MILLRACE_INVALID` needs a change to the settings, the code or the cluster. After `MILLRACE_FAILED`, starting again may help. */
  readonly code: 'MILLRACE_INVALID' | 'MILLRACE_FAILED' | 'MILLRACE_INTERNAL'
  /** What must be changed, and where. */
  readonly problems: Problem[]

  constructor(cause: unknown) {
    super(messageOf(cause), { cause })
    const isKnown = cause instanceof Fatal || cause instanceof Outage || (cause as { syscall?: string } | null)?.syscall
    const other = isKnown ? 'MILLRACE_FAILED' : 'MILLRACE_INTERNAL'
    this.code = cause instanceof Invalid ? 'MILLRACE_INVALID' : other
    this.problems = cause instanceof Invalid ? cause.problems : []
  }
}

/** Takes a pipeline file's path, or its contents as an object. Rejects with a MillraceError if the settings are not valid. */
export async function start(pipeline: string | PipelineSettings, options: StartOptions = {}): Promise<Running> {
  const stopping = new AbortController()
  const stop = (): void => stopping.abort(new Fatal('stopped'))
  try {
    const isFile = typeof pipeline === 'string'
    const source = isFile
      ? new YamlFile(pipeline, undefined, options.env)
      : new SettingsSource(pipeline, join(options.directory ?? '.', 'pipeline'))
    const plan = withRange(await loadPlan(source), options)
    const { name, http } = plan.settings
    const logger = options.logger?.child({ pipeline: name }) ?? createLogger(name)
    const signals = options.signals ? ['SIGINT', 'SIGTERM'] : []
    for (const signal of signals) process.on(signal, stop)
    if (options.signal?.aborted) stop()
    options.signal?.addEventListener('abort', stop)
    const started = startPlan(plan, logger, stopping.signal, {
      serves: options.http ?? (!isFile && http.port !== undefined),
    })
    const done = started.done
      .catch(error => Promise.reject(new MillraceError(error)))
      .finally(() => {
        for (const signal of signals) process.off(signal, stop)
        options.signal?.removeEventListener('abort', stop)
      })
    // A failure is logged, and must not end a program that has not asked for `done`.
    done.catch((error: Error) => logger.error(error.message))
    return {
      done,
      registry: started.monitor.metrics.registry,
      stop() {
        stop()
        return done
      },
    }
  } catch (error) {
    throw new MillraceError(error)
  }
}
