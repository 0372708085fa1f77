#include "camera/stream.hpp"

#include "camera/camera.hpp"
#include "camera/thread_team.hpp"
#include "engine/feeding.hpp"
#include "failure.hpp"
#include "scratch.hpp"

namespace rsd {
namespace {

constexpr std::size_t kMostColumns = 1 << 16, kMostThreads = 256;
constexpr Index kLeastStrip = 64;  // Narrower ones would mostly compute their margins.
constexpr std::int64_t kScratchBytes = 512 << 10, kScratchColumnBytes = 1500;
constexpr std::int64_t kStepBytes = 1024, kModelCopies = 3;  // Kernels lay weights out again.

const rsdeploy_camera* camera_of(const rsdeploy_options& options, std::size_t sensor) {
  return options.cameras ? options.cameras + sensor : nullptr;
}

void check(const rsdeploy_options& options) {
  if (!options.columns || options.columns > kMostColumns) {
    fail(RSDEPLOY_BAD_ARGUMENT, "The lines have %zu columns. They must have from 1 to %zu.",
         options.columns, kMostColumns);
  }
  if (!(options.min_confidence >= 0 && options.min_confidence <= 1)) {
    fail(RSDEPLOY_BAD_ARGUMENT, "The minimum confidence is %g. It must be from 0 to 1.",
         options.min_confidence);
  }
}

Index strip_columns(const Plan& plan, const rsdeploy_options& options) {
  const auto columns = Index(options.columns);
  const auto threads = Index(std::clamp<std::size_t>(options.threads, 1, kMostThreads));
  const Index strips = std::clamp(columns / kLeastStrip, Index(1), threads);
  return ((columns - 1) / strips / plan.lattice + 1) * plan.lattice;
}

Index row_capacity(const Model& model) { return Index(model.info.delay) + RSDEPLOY_MOST_LINES; }

std::int64_t stream_bytes(const Model& model, const rsdeploy_options& options, bool with_scratch) {
  check(options);
  const Plan& plan = *model.plan;
  const Index width = Index(options.columns), columns = strip_columns(plan, options);
  const Index padded = std::max(columns, plan.least_columns) + 2 * plan.margin;
  const Index read = std::min(padded, width), strips = (width + columns - 1) / columns;
  std::int64_t strip = Engine::bytes_for(plan, columns, LineStream::kBatchRows);
  for (std::size_t i = 0; i < model.sensors.size(); ++i) {
    strip += Camera::bytes_for(model.sensors[i], camera_of(options, i), read) +
             std::int64_t(plan.margin + 1) * plan.tensors[i].channels * read * 4;
  }
  if (with_scratch) strip += kScratchBytes + kScratchColumnBytes * padded;
  return strip * strips + std::int64_t(row_capacity(model)) * width * 6 +
         kModelCopies * std::int64_t(model.file_bytes) + kStepBytes * Index(plan.steps.size());
}

}  // namespace

struct CameraStream::Strip {
  Strip(const Model& model, const rsdeploy_options& options, const Kernels& kernels, Index first,
        Index count)
      : left(first),
        columns(count),
        lines(model.plan, kernels, first, count, Index(options.columns)) {
    lines.engine.classify_all = options.classify_all != 0;
    for (std::size_t i = 0; i < model.sensors.size(); ++i) {
      cameras.emplace_back(model.sensors[i], camera_of(options, i), kernels, lines.first_column(),
                           lines.line(Index(i)).columns, Index(options.columns));
    }
  }

  // A short scene, after which no kernel asks for more scratch memory.
  void warm_up() {
    const Scratch::InUse in_use(scratch);
    for (Camera& camera : cameras) camera.warm_up();
    PixelCounts unused;
    const auto decide = [&](Index row) { lines.engine.decide(row, columns, {}, unused); };
    for (Index line = 0; line < 2 * lines.engine.batch_rows(); ++line) {
      for (Index sensor = 0; sensor < Index(cameras.size()); ++sensor) {
        const MutableFloats planes = lines.line(sensor);
        std::fill_n(planes.at(planes.channels - 1, 0), planes.columns, 1.f);
      }
      lines.take_line(decide);
    }
    lines.finish(decide);
    lines.restart();
  }

  const Index left, columns;
  LineStream lines;
  std::vector<Camera> cameras;
  Scratch scratch;
  Index finished = 0;
  PixelCounts counts;
  std::int64_t unsure = 0;
};

CameraStream::CameraStream(std::shared_ptr<const Model> model, const rsdeploy_options& options,
                           const Kernels& kernels)
    : model_(std::move(model)),
      bytes_(stream_bytes(*model_, options, false)),
      columns_(Index(options.columns)),
      capacity_(row_capacity(*model_)),
      min_confidence_(options.min_confidence) {
  // Below this, no size overflows on a 32-bit machine.
  if (bytes_ > std::numeric_limits<Index>::max() / 2) throw std::bad_alloc();
  labels_.resize(std::size_t(capacity_ * columns_)), confidence_.resize(labels_.size());
  const Index step = strip_columns(*model_->plan, options);
  for (Index left = 0; left < columns_; left += step) {
    const Index count = std::min(step, columns_ - left);
    strips_.push_back(std::make_unique<Strip>(*model_, options, kernels, left, count));
    strips_.back()->warm_up();
  }
  team_ =
      std::make_unique<ThreadTeam>(strips_.size(), [this](std::size_t i) { work(*strips_[i]); });
}

CameraStream::~CameraStream() = default;

std::int64_t CameraStream::bytes_for(const Model& model, const rsdeploy_options& options) {
  return stream_bytes(model, options, true);
}

Index CameraStream::lines_left() const {
  return Engine::kEndless - 4 * Index(model_->info.delay) - pushed_;
}

void CameraStream::push(const rsdeploy_lines* sensors, Index count) {
  const Stopwatch stopwatch(seconds_);
  lines_ = sensors, count_ = count;
  team_->run();
  pushed_ += count;
}

void CameraStream::finish() { push(nullptr, 0); }

void CameraStream::work(Strip& strip) {
  const Scratch::InUse in_use(strip.scratch);
  const auto keep = [&](Index row) { keep_row(strip, row); };
  if (!lines_) strip.lines.finish(keep);
  for (Index line = 0; line < count_; ++line) {
    for (std::size_t i = 0; i < strip.cameras.size(); ++i) {
      const MutableFloats planes = strip.lines.line(Index(i));
      lines_[i].data ? strip.cameras[i].project(lines_[i], line, planes) : clear_row(planes);
    }
    strip.lines.take_line(keep);
  }
}

void CameraStream::keep_row(Strip& strip, Index row) {
  const auto place = std::size_t(row % capacity_ * columns_ + strip.left);
  const MapRow target{.words = &labels_[place], .confidence = &confidence_[place]};
  strip.lines.engine.decide(row, strip.columns, target, strip.counts);
  for (Index i = 0; min_confidence_ > 0 && i < strip.columns; ++i) {
    if (!(target.confidence[i] < min_confidence_)) continue;
    target.words[i] = model_->info.nodata, strip.unsure += target.confidence[i] > 0;
  }
  strip.finished = row + 1;
}

Index CameraStream::finished() const { return strips_[0]->finished; }

Index CameraStream::take(std::uint16_t* labels, float* confidence, std::size_t most_rows) {
  const auto count = Index(std::min(most_rows, std::size_t(finished() - taken_)));
  for (Index row = 0; row < count; ++row, ++taken_) {
    const auto place = std::size_t(taken_ % capacity_ * columns_);
    if (labels) std::copy_n(&labels_[place], columns_, labels + row * columns_);
    if (confidence) std::copy_n(&confidence_[place], columns_, confidence + row * columns_);
  }
  return count;
}

rsdeploy_counters CameraStream::counters() const {
  rsdeploy_counters all{};
  all.lines = std::uint64_t(pushed_), all.rows = std::uint64_t(finished());
  all.memory_bytes = std::uint64_t(bytes_), all.seconds = seconds_, all.threads = strips_.size();
  all.pixels_per_second = seconds_ > 0 ? double(pushed_) * double(columns_) / seconds_ : 0;
  all.bops = double(finished()) * double(columns_) * model_->info.bops_per_pixel;
  for (const auto& strip : strips_) {
    all.pixels_with_data += strip->counts.with_data, all.unsure_pixels += strip->unsure;
    all.unfamiliar_pixels += strip->counts.unfamiliar, all.unseen_pixels += strip->counts.unseen;
    all.memory_bytes += strip->scratch.capacity();
    for (const Camera& camera : strip->cameras) {
      all.filled_pixels += camera.filled_pixels(strip->left, strip->left + strip->columns);
    }
  }
  return all;
}

}  // namespace rsd
